"""A job as JAX sees it: arrays that are inputs, and traced code with its identity."""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsas.core import settings
from jaxsas.core.checks import text_digest
from jaxsas.core.population import Population
from jaxsas.core.traces import Trace, shapes_of, signature
from jaxsas.problems.problem import Problem
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.programs import remeasuring
from jaxsas.run.programs.functions import TracedFunctions
from jaxsas.run.programs.remeasuring import Noise
from jaxsas.run.programs.step import Details, Inputs, Instance, Program, Search


class TracedAlgorithm(NamedTuple):
    search: Search
    rehearsal: Trace | None  # None for a built-in one, whose settings say all that it does

    @property
    def identity(self) -> Any:
        """Equal for algorithms that can share a program."""
        if self.rehearsal and self.rehearsal.callbacks:
            return id(self.rehearsal)
        return signature(self.search), self.rehearsal and self.rehearsal.digest


class TracedJob(NamedTuple):
    algorithm: TracedAlgorithm
    functions: TracedFunctions
    instance: Instance
    digest: str  # of the functions, at each number of points that the job evaluates
    calls_back: bool  # whether the trace holds a host callback, such as `jax.pure_callback`
    logged: bool  # whether every evaluation comes to the host

    @property
    def function_identity(self) -> Any:
        """Equal for jobs that can share the code of their functions."""
        return id(self.functions) if self.calls_back else self.digest


def trace_jobs(jobs: Iterable[Job], hardware: Hardware) -> dict[Job, TracedJob]:
    """The jobs whose problems are JAX functions."""
    traced, shared = {}, dict[Any, Any]()
    for job in (job for job in jobs if job.problem.traceable):
        problem, batch_size = job.problem, job.algorithm.batch_size
        functions, instance = trace_problem(problem, job.dtype, hardware.kernels, shared)
        counts = sorted({job.evaluations(0) or batch_size, batch_size})
        digest = text_digest([functions.digest(count) for count in counts])
        calls_back = any(map(functions.calls_back, counts))
        # Constraint values and extras are computed again from X, unless that is noisy or costly.
        unrepeatable = problem.stochastic or (calls_back and not job.refinement)
        logged = job.keep_evaluations or (problem.has_details and unrepeatable)
        details = functions.output(batch_size).details
        algorithm = trace_algorithm(job, problem.n_obj or 0, details, hardware, job.budget)
        traced[job] = TracedJob(algorithm, functions, instance, digest, calls_back, logged)
    return traced


def trace_problem(
    problem: Problem, dtype: np.dtype, kernels: str, shared: dict[Any, Any]
) -> tuple[TracedFunctions, Instance]:
    """Through `shared`, the problems of a call convert their data and trace their code once."""
    if (own := (id(problem.data), dtype)) not in shared:
        shared[own] = problem.data_as(dtype)
    data = shared[own]
    leaves, structure = jax.tree.flatten(shapes_of(data))
    key = problem.functions, problem.n_var, dtype, structure, *leaves
    functions = shared.setdefault(key, TracedFunctions(problem, data, dtype, kernels))
    signs, tolerance = problem.signs(problem.n_obj or 0), np.asarray(problem.tolerance, dtype)
    return functions, Instance(problem.space(dtype), signs.astype(dtype), tolerance, data)


def trace_algorithm(
    job: Job, n_obj: int, details: Details, hardware: Hardware, budget: int | None
) -> TracedAlgorithm:
    """Build a job's `Search`, and trace the algorithm if it is not built in.

    Rates and arrays become inputs, and a user's floats too unless its code needs their values.
    `details` has the shapes of some points' constraint values and numeric extras.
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
        closing = remeasuring.closing_generation(job.last_generation)
        noise = Noise(np.asarray(problem.tolerance, dtype), np.asarray(closing, np.int32))
        if budget and not job.algorithm.averages_noise(setup):
            budget = job.evaluations(remeasuring.searching_generations(job.last_generation))
    algorithm = job.algorithm.for_run(problem.n_var, budget)
    unset = job.algorithm.mutation_rate is None
    if setup.space.kinds is not None and unset and algorithm.mutation_rate == 1 / problem.n_var:
        # Left unset, the rate goes by the number of variables of each kind.
        algorithm = dataclasses.replace(algorithm, mutation_rate=job.algorithm.mutation_rate)

    def search(*, floats: bool) -> Search:
        return Search(settings.as_inputs(algorithm, dtype, floats=floats), setup, noise)

    if settings.is_built_in(algorithm):
        return TracedAlgorithm(search(floats=False), None)
    with contextlib.suppress(TypeError, ValueError):  # the second attempt reports a real fault
        return TracedAlgorithm(own := search(floats=True), rehearsal(job, own, n_obj, details))
    return TracedAlgorithm(own := search(floats=False), rehearsal(job, own, n_obj, details))


def rehearsal(job: Job, search: Search, n_obj: int, details: Details) -> Trace:
    """Trace every method of an algorithm, which may read globals as a problem's function may."""
    program = Program(job.algorithm.size, job.algorithm.batch_size, job.algorithm.steps)

    def rehearse(search: Search, seed: Any, step: Any, first: Any, later: Any) -> Any:
        inputs = Inputs(search)
        state = program.init(inputs, *first)
        X, notes, _ = program.ask(inputs, state, seed, step)
        state = program.tell(inputs, state, seed, step, *later, notes)
        return X, state, program.report(inputs, state)

    def evaluated(count: int) -> tuple[Population, Details]:
        def rows(*shape: int) -> Any:
            return jax.ShapeDtypeStruct((count, *shape), job.dtype)

        wanted = details if job.needs_details else {}
        columns = {name: rows(*column.shape[1:]) for name, column in wanted.items()}
        return Population(rows(job.problem.n_var), rows(n_obj), rows()), columns

    arguments = np.uint32(0), np.int32(0), evaluated(program.size), evaluated(program.batch_size)
    with jax.enable_x64(job.dtype == np.float64):
        return Trace(rehearse, search, *arguments)
