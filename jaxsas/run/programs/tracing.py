"""A job as JAX sees it: arrays that are inputs, and traced code with its identity."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxsas._backend.arrays import PyTree
from jaxsas.core import settings
from jaxsas.core.population import Population
from jaxsas.core.traces import Trace, shapes_of, signature
from jaxsas.problems.problem import Problem
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.programs import remeasuring
from jaxsas.run.programs.objective import Instance, TracedFunctions
from jaxsas.run.programs.remeasuring import Noise
from jaxsas.run.programs.step import Axes, Search, Steps

Shapes = Mapping[str, tuple[int, ...]]  # of one point's constraint values and numeric extras


class TracedAlgorithm(NamedTuple):
    search: Search
    # A trace of all its methods, by which it is known. The settings say all of a built-in one.
    rehearsal: Trace | None

    @property
    def identity(self) -> object:
        """Equal for algorithms that can share their programs."""
        if self.rehearsal and self.rehearsal.callbacks:
            return id(self.rehearsal)
        return signature(self.search), self.rehearsal and self.rehearsal.digest


class Tracer:
    """Traces the JAX problems of one call. Those with the same functions or data share the work."""

    def __init__(self, kernels: str) -> None:
        self._kernels = kernels
        self._data: dict[tuple[int, np.dtype], PyTree] = {}
        self._functions: dict[tuple[object, ...], TracedFunctions] = {}
        self._traced: dict[tuple[object, ...], tuple[TracedFunctions, Instance]] = {}

    def problem(
        self, problem: Problem, dtype: np.dtype, count: int
    ) -> tuple[TracedFunctions, Instance]:
        """A problem's functions for `count` points, and their inputs."""
        if (problem, dtype, count) in self._traced:
            return self._traced[problem, dtype, count]
        if (id(problem.data), dtype) not in self._data:
            self._data[id(problem.data), dtype] = problem.data_as(dtype)
        data = self._data[id(problem.data), dtype]
        leaves, structure = jax.tree.flatten(shapes_of(data))
        key = problem.functions, problem.n_var, dtype, count, structure, *leaves
        if key not in self._functions:
            self._functions[key] = TracedFunctions(problem, data, dtype, self._kernels, count)
        functions, signs = self._functions[key], problem.signs(problem.n_obj or 0).astype(dtype)
        tolerance = np.asarray(problem.tolerance, dtype)
        instance = Instance(problem.space(dtype), signs, tolerance, data, functions.arrays)
        return self._traced.setdefault((problem, dtype, count), (functions, instance))

    def functions(self, job: Job) -> TracedFunctions:
        """Those for the points of one step."""
        return self.problem(job.problem, job.dtype, job.algorithm.batch_size)[0]

    def detail_shapes(self, job: Job) -> Shapes:
        """Those that the job's steps read."""
        details = self.functions(job).output.details if job.needs_details else {}
        return {name: column.shape[1:] for name, column in details.items()}


def steps_of(job: Job, axes: Axes | None = None) -> Steps:
    return Steps(job.algorithm.size, job.algorithm.batch_size, job.algorithm.steps, axes)


def trace_algorithm(job: Job, n_obj: int, details: Shapes, hardware: Hardware) -> TracedAlgorithm:
    """Build a job's `Search`, and trace the algorithm if it is not built in.

    Rates and arrays become inputs, and a user's floats too unless its code needs their values.
    """
    problem, dtype = job.problem, job.dtype
    problem.check_objective_count(n_obj)
    # `evolve` calls this inside the user's `jit`. A search on the CPU must not touch a card.
    with jax.core.eval_context(), jax.default_device(hardware.local[0]):
        setup = jax.device_get(
            job.algorithm.setup(problem, dtype=dtype, kernels=hardware.kernels, n_obj=n_obj)
        )
    if hardware.kernels != "cpu":  # a power of two, so that nearly equal limits share programs
        room = 2 ** (hardware.memory_limit // 4).bit_length()
        setup = dataclasses.replace(setup, block_bytes=min(setup.block_bytes, room))
    if job.recalled:
        setup = dataclasses.replace(setup, recalled=np.asarray(job.recalled, np.int32))
    noise = None
    if problem.stochastic:
        closing = remeasuring.closing_generation(job.last_generation())
        noise = Noise(np.asarray(problem.tolerance, dtype), np.asarray(closing, np.int32))

    def traced(*, floats: bool) -> TracedAlgorithm:
        search = Search(settings.as_inputs(job.algorithm, dtype, floats=floats), setup, noise)
        return TracedAlgorithm(
            search, None if built_in else _rehearsal(job, search, n_obj, details)
        )

    if not (built_in := settings.is_built_in(job.algorithm)):
        with contextlib.suppress(TypeError, ValueError):  # the second attempt reports a real fault
            return traced(floats=True)
    return traced(floats=False)


def blank_points(
    job: Job, shape: Iterable[int], n_obj: int, details: Shapes
) -> tuple[Population, dict[str, PyTree]]:
    """The shapes of evaluated points, whose leading axes are `shape`, and of their details."""

    def column(*trailing: int) -> PyTree:
        return jax.ShapeDtypeStruct((*shape, *trailing), job.dtype)

    points = Population(column(job.problem.n_var), column(n_obj), column())
    return points, {name: column(*trailing) for name, trailing in details.items()}


def _rehearsal(job: Job, search: Search, n_obj: int, details: Shapes) -> Trace:
    """Trace an algorithm's methods, which may read globals as a problem's function may.

    The output holds what `init`, `ask`, `tell` and `report` give, by those names.
    """
    steps = steps_of(job)

    def rehearse(
        search: Search, seed: PyTree, step: PyTree, first: PyTree, later: PyTree
    ) -> PyTree:
        state = steps.init(search, *first)
        proposal = steps.ask(search, state, seed, step)
        told = steps.tell(search, state, seed, step, later[0], later[1], proposal.note)
        return {"init": state, "ask": proposal, "tell": told, "report": steps.report(search, told)}

    first, later = (blank_points(job, [n], n_obj, details) for n in (steps.size, steps.batch_size))
    with jax.enable_x64(job.dtype == np.float64):
        trace = Trace(rehearse, search, np.uint32(0), np.int32(0), first, later)
    before, after = (signature(trace.output[name]) for name in ("init", "tell"))
    if before != after:
        raise TypeError(
            f"tell of {job.algorithm.name} must keep the structure, shapes and dtypes of the "
            f"state, but init gave {before} and tell gave {after}"
        )
    return trace
