"""From jobs to compiled programs with their inputs on a device."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas import tracing
from jaxsas._kernels.population import Population
from jaxsas.algorithms.base import Algorithm
from jaxsas.operators import settings
from jaxsas.problems.problem import Problem
from jaxsas.refinement import Refinement
from jaxsas.runner import compiler, step
from jaxsas.runner.compiler import Executable, Identity, Target, shapes_of
from jaxsas.runner.hardware import Hardware
from jaxsas.runner.plan import Job, Run
from jaxsas.runner.step import AlgorithmInputs, Inputs, Layout, ProblemInputs, Program

CALLS_BACK = "calls back"


class Traced(NamedTuple):
    """A job, split into what is static and what is traced."""

    job: Job
    algorithm: Algorithm  # with its traced fields set to None
    search: AlgorithmInputs
    instance: ProblemInputs
    algorithm_identity: Identity
    problem_identity: Identity


class PlacedProgram:
    """A program with its inputs on a device."""

    def __init__(
        self, members: Sequence[Traced], inputs: Inputs, layout: Layout | None, device: Any
    ) -> None:
        """`members` has one job for each distinct function."""
        first, functions = members[0], tuple(m.job.problem.functions for m in members)
        self.program = Program(first.algorithm, functions, first.job.refinement, layout)
        self.inputs, self.target = inputs, _target(first.job, device)
        self._identities = [first.algorithm_identity, *(m.problem_identity for m in members)]
        self._compiled: dict[Any, Executable] = {}

    def __call__(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """`method(program, inputs, *arguments)`, compiled."""
        return self.prepare(method, *arguments)(self.inputs, *arguments)

    def prepare(self, method: Callable[..., Any], *arguments: Any) -> Executable:
        """Start compiling `method` for arguments of these shapes, in the background."""
        key = (method, *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments)))
        if key not in self._compiled:
            evaluates = method in (Program.advance, Program.evaluate)
            name = Identity(f"{method.__qualname__} {self.program.layout}")
            identity = Identity.join([name, *self._identities[: None if evaluates else 1]])
            # A callback may raise, and a donated state would be lost with the call.
            donated = (1,) if method is Program.advance and CALLS_BACK not in identity.text else ()
            function = functools.partial(method, self.program)
            self._compiled[key] = compiler.compile_for(
                function, (self.inputs, *arguments), identity, self.target, donated
            )
        return self._compiled[key]


def trace_jobs(jobs: Iterable[Job], hardware: Hardware) -> dict[Job, Traced]:
    """Those with JAX functions. A Python function's objectives are not counted before it runs."""
    seen: dict[Any, Any] = {}
    traceable = [job for job in jobs if job.problem.traceable]
    return {job: trace_job(job, job.problem.n_obj or 0, hardware, seen) for job in traceable}


def trace_job(
    job: Job, n_obj: int, hardware: Hardware, seen: dict[Any, Any] | None = None
) -> Traced:
    """`seen` shares data and digests between jobs. Without it, the functions are left out."""
    problem, dtype = job.problem, job.dtype
    problem.check_objective_count(n_obj)
    setup = jax.device_get(
        job.algorithm.setup(problem, dtype=dtype, kernels=hardware.kernels, n_obj=n_obj)
    )
    if hardware.kernels != "cpu":  # a power of two, so that nearly equal limits share programs
        room = 2 ** (hardware.memory_limit // 4).bit_length()
        setup = dataclasses.replace(setup, block_bytes=min(setup.block_bytes, room))
    algorithm = job.algorithm.for_run(problem.n_var, job.budget)
    if setup.space.kinds is not None and algorithm.mutation_rate == 1 / problem.n_var:
        # Left unset, the rate goes by the number of variables of each kind.
        algorithm = dataclasses.replace(algorithm, mutation_rate=job.algorithm.mutation_rate)
    blank, search, algorithm_identity = _split_settings(
        algorithm, setup, population_shape(job, n_obj)
    )
    data, problem_identity = None, Identity("")
    if seen is not None:
        if id(problem.data) not in seen:
            seen[id(problem.data)] = problem.data_as(dtype)
        data = seen[id(problem.data)]
        if (key := (problem.functions, str(shapes_of(data)))) not in seen:
            seen[key] = _problem_identity(problem, dtype, data, job.refinement)
        problem_identity = seen[key]
    instance = _instance(problem, n_obj, dtype, data)
    return Traced(job, blank, search, instance, algorithm_identity, problem_identity)


def population_shape(job: Job, n_obj: int, runs: tuple[int, ...] = ()) -> Any:
    widths = ((job.problem.n_var,), (n_obj,), ())
    return Population._make(
        jax.ShapeDtypeStruct((*runs, job.algorithm.size, *w), job.dtype) for w in widths
    )


def sample(run: Run, device: Any, generation: int = 0) -> NDArray:
    """A random population. In generation 0 the user's rows come first."""
    job, size = run.job, run.job.algorithm.size
    arguments = (space := job.problem.space(job.dtype), run.seed, np.int32(generation))
    draw, identity = functools.partial(step.sample, size), Identity(f"sample {size}")
    X = np.array(compiler.compile_for(draw, arguments, identity, _target(job, device))(*arguments))
    given = job.warm_start.X[run.position][: 0 if generation else size]
    X[: len(given)] = np.clip(given.astype(job.dtype), space.lower, space.upper)
    return X


def refiner(
    problem: Problem, refinement: Refinement, members: Population, device: Any
) -> Callable[[Population], Any]:
    """One refinement of one population like `members`, outside any run."""

    def descend(instance: ProblemInputs, members: Population) -> Any:
        return refinement.descend(
            step.evaluator(problem.functions, instance), instance.space, members
        )

    dtype, data = members.X.dtype, problem.data_as(members.X.dtype)
    instance = _instance(problem, members.F.shape[1], dtype, data)
    identity = Identity.join(
        [Identity("refine"), _problem_identity(problem, dtype, data, refinement)]
    )
    target = Target(device, dtype, len(members.X))
    return functools.partial(
        compiler.compile_for(descend, (instance, members), identity, target), instance
    )


def _target(job: Job, device: Any) -> Target:
    return Target(device, job.dtype, job.algorithm.size, job.algorithm.loop_bound)


def _instance(problem: Problem, n_obj: int, dtype: np.dtype, data: Any) -> ProblemInputs:
    signs, tolerance = problem.signs(n_obj).astype(dtype), np.asarray(problem.tolerance, dtype)
    return ProblemInputs(problem.space(dtype), signs, tolerance, data)


def _problem_identity(
    problem: Problem, dtype: np.dtype, data: Any, refinement: Refinement | None
) -> Identity:
    points = jax.ShapeDtypeStruct((2, problem.n_var), dtype)
    with jax.enable_x64(dtype == np.float64):
        found = tracing.computation(problem.functions.traced, points, shapes_of(data))
    if refinement is None and found.portable:
        return Identity(found.digest)
    # A callback, an optimizer or a custom derivative is more than its traced text.
    owners = [getattr(f, "__self__", f) for _, f in problem.functions.by_role()]
    steps = refinement.trajectory() if refinement else ""
    text = f"{found.digest} {steps} {'' if found.portable else CALLS_BACK}"
    return Identity(text, (*owners, refinement))


def _split_settings(
    algorithm: Algorithm, setup: Any, population: Any
) -> tuple[Algorithm, AlgorithmInputs, Identity]:
    """Trace the floats and arrays. A user's floats stay static if its code needs their values."""
    dtype = population.X.dtype

    def split(floats: bool) -> tuple[Algorithm, AlgorithmInputs, str]:
        rates = {
            path: np.asarray(value, None if np.asarray(value).dtype.kind != "f" else dtype)
            for path, field, value in settings.walk(algorithm)
            if value is not None
            and (
                settings.is_traced(field, value)
                or isinstance(value, settings.WeightTable)
                or (floats and isinstance(value, float | np.floating))
            )
        }
        blank = settings.with_values(algorithm, dict.fromkeys(rates))
        return blank, AlgorithmInputs(rates, setup), f"{blank!r} {shapes_of((rates, setup))}"

    kinds = tuple(settings.classes(algorithm))
    if all(map(_is_ours, kinds)):
        blank, search, text = split(floats=False)
        return blank, search, Identity(text)
    for floats in (True, False):
        blank, search, text = split(floats)
        try:
            with jax.enable_x64(dtype == np.float64):
                found = tracing.computation(functools.partial(_rehearse, blank), search, population)
            break
        except (TypeError, ValueError):  # the second attempt reports a fault that is real
            if not floats:
                raise
    return blank, search, Identity(text + found.digest, kinds)


def _rehearse(algorithm: Algorithm, search: AlgorithmInputs, population: Population) -> Any:
    """Every method of a user's algorithm, which may read globals as a function may."""
    program, inputs, zero = Program(algorithm), Inputs(search, ()), jax.numpy.int32(0)
    state = program.init(inputs, population)
    X, notes = program.ask(inputs, state, zero, zero)
    children = population.pick(jax.numpy.arange(len(X)) % len(population.X))._replace(X=X)
    state = program.tell(inputs, state, zero, zero, children, notes)
    return state, program.report(inputs, state)


def _is_ours(kind: type) -> bool:
    """Whether the class is built in and unpatched, so that its settings say what it does."""
    parts: list[Any] = [kind, *(m for _, m in inspect.getmembers(kind, inspect.isfunction))]
    written = [part for part in parts if "__" not in part.__name__ or part.__name__ == "__call__"]
    return all(part.__module__.startswith("jaxsas.") for part in written)
