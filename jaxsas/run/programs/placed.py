"""The programs of a batch, with their inputs on its device. Each is compiled on demand."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas._backend.arrays import PyTree
from jaxsas.core.own_code import own_code
from jaxsas.core.rows import Values
from jaxsas.core.traces import signature
from jaxsas.problems.problem import Problem
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.programs import compiler, tracing
from jaxsas.run.programs.compiler import Executable, Known, Placement
from jaxsas.run.programs.fused import Fused
from jaxsas.run.programs.objective import Objective, Problems, TracedFunctions
from jaxsas.run.programs.step import Axes, Search, Steps, sample
from jaxsas.run.programs.tracing import Shapes, TracedAlgorithm


class Workshop:
    """What the batches of one call share: traces, compiled code and the arrays on the devices."""

    def __init__(self, hardware: Hardware) -> None:
        self.hardware, self.tracer = hardware, tracing.Tracer(hardware.kernels)
        self.is_unpatched = own_code.is_unpatched()  # if not, all code must be traced to be known
        self.compiled: dict[Hashable, dict[Hashable, Executable]] = {}
        self._algorithms: dict[Hashable, TracedAlgorithm] = {}
        self._arrays: dict[Hashable, tuple[NDArray, jax.Array]] = {}

    def algorithm(self, job: Job, n_obj: int, details: Shapes) -> TracedAlgorithm:
        if (key := (job, n_obj, *sorted(details.items()))) not in self._algorithms:
            self._algorithms[key] = tracing.trace_algorithm(job, n_obj, details, self.hardware)
        return self._algorithms[key]

    def on_device(self, array: NDArray, placement: Placement) -> jax.Array:
        if (key := (id(array), placement.devices)) not in self._arrays:
            with jax.enable_x64(placement.dtype == np.float64):  # the array is kept for its id
                self._arrays[key] = array, jax.device_put(array, placement.sharding)
        return self._arrays[key][1]

    def values(
        self, problem: Problem, X: NDArray, keys: NDArray | None, device: jax.Device | None = None
    ) -> Values:
        """A problem's values at these very points, outside any run."""
        if not problem.traceable:
            return problem.called(X, keys)
        functions, instance = self.tracer.problem(problem, X.dtype, len(X))
        placement = Placement(device or self.hardware.local[0], X.dtype, "cpu", len(X))
        code = f"{functions.code} {signature(instance)}"
        known = None if functions.calls_back else Known(code)
        placement = with_functions(placement, [functions])
        program = Placed(self, functions.values, instance, placement, code, known)
        return jax.device_get(program(X, keys))


class Placed:
    """`function(inputs, *arguments)`, compiled for each shape of the arguments.

    Args:
        code: Within a call, programs of the same function with equal `code` share what is compiled.
        known: What identifies the code beyond the call, if that is known without tracing it.
        donated: The position of an argument whose buffers may be reused, the inputs being first.
    """

    def __init__(
        self,
        workshop: Workshop,
        function: Callable[..., PyTree],
        inputs: PyTree,
        placement: Placement,
        code: Hashable,
        known: Known | None,
        donated: int | None = None,
    ) -> None:
        self.function, self.inputs, self.placement = function, inputs, placement
        self._workshop, self._donated = workshop, donated
        self._known = known if workshop.is_unpatched else None
        shared = compiler.name_of(function), code, placement
        self.compiled = workshop.compiled.setdefault(shared, {})
        self._used: dict[Hashable, Executable] = {}

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        return self._executable(arguments, leaves).on_leaves(*self._input_leaves, *leaves)

    def prepare(self, *arguments: PyTree) -> PyTree:
        """Start compiling for such arguments, in the background. Returns the output's shapes."""
        return self._executable(arguments, jax.tree.leaves(arguments)).output

    def working_bytes(self) -> int:
        """What the largest of its calls needs on the device. It waits for their compilation."""
        return max((code.working_bytes() for code in self._used.values()), default=0)

    def _executable(self, arguments: tuple[PyTree, ...], leaves: list[PyTree]) -> Executable:
        if (shapes := tuple(leaf.shape for leaf in leaves)) not in self._used:
            self._used[shapes] = self.compiled[shapes] = self.compiled.get(shapes) or (
                compiler.compile_for(
                    self.function,
                    (self.inputs, *arguments),
                    self.placement,
                    self._known,
                    self._donated,
                )
            )
        return self._used[shapes]

    @functools.cached_property
    def _input_leaves(self) -> list[jax.Array]:
        return [self._workshop.on_device(a, self.placement) for a in jax.tree.leaves(self.inputs)]


class PlacedSteps(NamedTuple):
    """Each method of `Steps`, with the search as its input."""

    init: Placed
    recall: Placed
    ask: Placed
    to_refine: Placed
    tell: Placed
    report: Placed


class Programs:
    """All that the batches of some jobs can run on one device.

    Args:
        jobs: Those along the axis [job] of a `stacked` batch. Otherwise the one job of its run.
        fused: The jobs whose functions its fused program holds. None for the plain loop.
        sharing: Devices that all make the batch's only run, and share its evaluations.
    """

    def __init__(
        self,
        workshop: Workshop,
        jobs: Sequence[Job],
        device: jax.Device,
        *,
        stacked: bool = False,
        fused: Sequence[Job] | None = None,
        sharing: tuple[jax.Device, ...] = (),
    ) -> None:
        self.workshop, self._jobs, self._stacked, self._fused = workshop, jobs, stacked, fused
        self.is_fused, algorithm = fused is not None, jobs[0].algorithm
        kernels, loop_bound = workshop.hardware.kernels, algorithm.traits.loop_bound
        self.placement = Placement(
            device, jobs[0].dtype, kernels, algorithm.size, loop_bound, sharing
        )
        self.keeps_table = not jobs[0].on_host and keeps_table(
            jobs[0], workshop.tracer.functions(jobs[0])
        )
        self._made: dict[Hashable, Placed] = {}
        self._steps: dict[Hashable, PlacedSteps] = {}

    def sample(self, job: Job, count: int, seed: np.uint32, step: int) -> NDArray:
        """Random points for one run."""
        if (job, count) not in self._made:
            space, placement = job.problem.space(job.dtype), self.placement._replace(sharing=())
            draw, code = functools.partial(sample, count), f"{count} {signature(space)}"
            self._made[job, count] = Placed(
                self.workshop, draw, space, placement, code, Known(code)
            )
        return np.array(self._made[job, count](seed, np.int32(step)))

    def steps(self, n_obj: int, details: Shapes) -> PlacedSteps:
        """The algorithm's programs, for values of these shapes."""
        if (key := (n_obj, *sorted(details.items()))) not in self._steps:
            steps, search, traced = self._search(n_obj, details)
            code, outputs = (steps, traced.identity), traced.rehearsal and traced.rehearsal.output

            def placed(name: str) -> Placed:
                known = _known(f"{steps}", traced, outputs and outputs.get(name))
                method = getattr(steps, name)
                program = Placed(self.workshop, method, search, self.placement, code, known)
                return self._made.setdefault((name, key), program)

            self._steps[key] = PlacedSteps(*map(placed, PlacedSteps._fields))
        return self._steps[key]

    def evaluate(self, count: int) -> Placed:
        """`Objective.evaluate` for so many points of each run."""
        if count not in self._made:
            objective, problems, code = self._objective(count, self._jobs)
            known = None if any(each.calls_back for each in objective.functions) else Known(code)
            placement = with_functions(self.placement, objective.functions)
            method = objective.evaluate
            self._made[count] = Placed(self.workshop, method, problems, placement, code, known)
        return self._made[count]

    def refine(self) -> Placed:
        """`Objective.refine`. An optimizer is the user's code, so this is known by its trace."""
        if "refine" not in self._made:
            job = self._jobs[0]
            assert job.refinement is not None
            objective, problems, code = self._objective(
                job.algorithm.size, self._jobs, shared=False
            )
            method = functools.partial(objective.refine, refinement=job.refinement)
            placement = with_functions(self.placement, objective.functions)
            self._made["refine"] = Placed(self.workshop, method, problems, placement, code, None)
        return self._made["refine"]

    def fused(self, n_obj: int, details: Shapes) -> Placed:
        """`Fused.generation` if the runs keep a table, and otherwise `Fused.advance`."""
        if "fused" not in self._made:
            steps, search, traced = self._search(n_obj, details)
            objective, problems, code = self._objective(steps.batch_size, self._fused or ())
            loop, logged = Fused(steps, objective), objective.keeps_details
            output = None if logged else traced.rehearsal and (traced.rehearsal.output["tell"], 0)
            self._made["fused"] = Placed(
                self.workshop,
                loop.generation if logged else loop.advance,
                (search, problems),
                with_functions(self.placement, objective.functions),
                (steps, traced.identity, code),
                _known(f"{steps} {code}", traced, output),
                donated=None if logged else 1,
            )
        return self._made["fused"]

    def working_bytes(self) -> int:
        """What the device needs for the largest call so far. It waits for the compiler."""
        return max((program.working_bytes() for program in self._made.values()), default=0)

    def _search(self, n_obj: int, details: Shapes) -> tuple[Steps, Search, TracedAlgorithm]:
        traced = [self.workshop.algorithm(job, n_obj, details) for job in self._jobs]
        search, axes = _stack_where_different([each.search for each in traced])
        return tracing.steps_of(self._jobs[0], axes if self._stacked else None), search, traced[0]

    def _objective(
        self, count: int, jobs: Sequence[Job], *, shared: bool = True
    ) -> tuple[Objective, Problems, str]:
        """The functions of these jobs, their inputs, and a text that identifies their code."""
        job, tracer = self._jobs[0], self.workshop.tracer
        shares = len(self.placement.devices) if shared else 1

        def traced(job: Job) -> PyTree:
            return tracer.problem(job.problem, job.dtype, -(-count // shares))

        if self._stacked:
            alike = itertools.groupby(map(traced, self._jobs), lambda pair: pair[0].code)
            segments = [list(pairs) for _, pairs in alike]
            functions = tuple(pairs[0][0] for pairs in segments)
            stacks = [_stack_where_different([pair[1] for pair in pairs]) for pairs in segments]
            counts, axes = tuple(map(len, segments)), tuple(axes for _, axes in stacks)
            problems = Problems(tuple(instance for instance, _ in stacks))
        else:  # only its own branch runs, so the others get any instance of the right shapes
            branches = {pair[0].code: pair for pair in map(traced, [*jobs, job])}
            functions, counts, axes = tuple(pair[0] for pair in branches.values()), (), ()
            branch = np.asarray(list(branches).index(traced(job)[0].code), np.int32)
            problems = Problems(tuple(instance for _, instance in branches.values()), branch)
        layout = job.needs_details, self.keeps_table, counts, axes, shares
        code = f"{[each.code for each in functions]} {layout} {signature(problems)}"
        return Objective(functions, *layout), problems, code


def keeps_table(job: Job, functions: TracedFunctions) -> bool:
    """Whether the runs of a JAX problem keep a table.

    Without one, the members' details are computed again, which must be neither noisy nor costly.
    """
    unrepeatable = functions.stochastic or (functions.calls_back and not job.refinement)
    return job.keep_evaluations or (job.problem.has_details and unrepeatable)


def can_fuse(functions: TracedFunctions) -> bool:
    """A callback keeps code out of the caches, and our compiler options would spoil a long sum."""
    return not (functions.calls_back or functions.has_long_sums)


def with_functions(placement: Placement, functions: Sequence[TracedFunctions]) -> Placement:
    """The placement of a program that holds these functions.

    Those that could be fused get our compiler options even when they are compiled alone, since
    other options round differently, and a seed must give the same run in both forms of the loop.
    """
    stored = not any(each.embeds_arrays for each in functions)
    return placement._replace(tuned=all(map(can_fuse, functions)), stored=stored)


def _known(name: str, traced: TracedAlgorithm, output: PyTree) -> Known | None:
    """A user's algorithm is known by its rehearsal, which also shows the `output`'s classes."""
    if traced.rehearsal is None:
        return Known(name)
    if output is None or traced.rehearsal.callbacks:
        return None
    return Known(f"{name} {traced.rehearsal.digest}", jax.tree.structure(output))


def _stack_where_different(trees: Sequence[PyTree]) -> tuple[PyTree, Axes]:
    """One tree for all, and the axis of each leaf for `vmap`. What the jobs share is held once."""
    columns = list(zip(*map(jax.tree.leaves, trees), strict=True))
    shared = [all(a is first or np.array_equal(a, first) for a in rest) for first, *rest in columns]
    leaves = [c[0] if same else np.stack(c) for c, same in zip(columns, shared, strict=True)]
    axes = tuple(None if same else 0 for same in shared)
    return jax.tree.unflatten(jax.tree.structure(trees[0]), leaves), axes
