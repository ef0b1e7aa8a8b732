"""A job split into what is static and what is traced, with the identity of its compiled code."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsas.algorithms.base import Algorithm
from jaxsas.core import traces
from jaxsas.core.population import Population
from jaxsas.operators import settings
from jaxsas.problems.functions import Functions
from jaxsas.problems.problem import Problem
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.refinement import Refinement
from jaxsas.run.programs.compiler import Identity, shapes_of
from jaxsas.run.programs.step import AlgorithmInputs, Inputs, ProblemInputs, Program


class TracedAlgorithm(NamedTuple):
    blank: Algorithm  # with its traced fields set to None
    inputs: AlgorithmInputs
    identity: Identity


class TracedProblem(NamedTuple):
    functions: Functions
    inputs: ProblemInputs
    identity: Identity
    calls_back: bool  # into this process


class Traced(NamedTuple):
    algorithm: TracedAlgorithm
    problem: TracedProblem
    logged: bool  # whether every evaluation comes to the host


def trace_jobs(jobs: Iterable[Job], hardware: Hardware) -> dict[Job, Traced]:
    """Those with JAX functions."""
    traced, seen = {}, dict[Any, Any]()
    for job in (job for job in jobs if job.problem.traceable):
        algorithm = trace_algorithm(job, job.problem.n_obj or 0, hardware)
        problem = trace_problem(job.problem, job.dtype, job.refinement, seen)
        # Constraint values and extras are computed again from X, unless that is noisy or costly.
        unrepeatable = job.problem.stochastic or (problem.calls_back and not job.refinement)
        logged = job.keep_evaluations or (job.problem.has_details and unrepeatable)
        traced[job] = Traced(algorithm, problem, logged)
    return traced


def trace_problem(
    problem: Problem, dtype: np.dtype, refinement: Refinement | None, seen: dict[Any, Any]
) -> TracedProblem:
    """`seen` shares data and digests between problems."""
    functions = problem.functions
    if id(problem.data) not in seen:
        seen[id(problem.data)] = problem.data_as(dtype)
    data = seen[id(problem.data)]
    if (key := (functions, str(shapes_of(data)))) not in seen:
        points = jax.ShapeDtypeStruct((2, problem.n_var), dtype)
        with jax.enable_x64(dtype == np.float64):
            found = traces.computation(functions.mended_and_values, points, shapes_of(data))
        seen[key] = Identity(found.digest), not found.portable
        # A callback, an optimizer or a custom derivative is more than its traced text.
        if refinement or not found.portable:
            owners = [getattr(f, "__self__", f) for _, f in functions.by_role()]
            text = f"{found.digest} {refinement.trajectory() if refinement else ''}"
            seen[key] = Identity(text, (*owners, refinement)), not found.portable
    signs, tolerance = problem.signs(problem.n_obj or 0), np.asarray(problem.tolerance, dtype)
    inputs = ProblemInputs(problem.space(dtype), signs.astype(dtype), tolerance, data)
    return TracedProblem(functions, inputs, *seen[key])


def trace_algorithm(job: Job, n_obj: int, hardware: Hardware) -> TracedAlgorithm:
    """Rates and arrays are traced, and a user's floats too unless its code needs their values."""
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
    classes = tuple(settings.classes(algorithm))
    ours = all(map(settings.is_ours, classes))

    def split(floats: bool) -> TracedAlgorithm:
        blank, rates = settings.split(algorithm, dtype, floats=floats)
        inputs, text = (
            AlgorithmInputs(rates, setup),
            f"{blank!r} {n_obj} {shapes_of((rates, setup))}",
        )
        if ours:
            return TracedAlgorithm(blank, inputs, Identity(text))
        with jax.enable_x64(dtype == np.float64):
            rehearse = functools.partial(_rehearse, blank)
            found = traces.computation(rehearse, inputs, population_shape(job, n_obj))
        return TracedAlgorithm(blank, inputs, Identity(text + found.digest, classes))

    with contextlib.suppress(TypeError, ValueError):  # the second attempt reports a real fault
        return split(floats=not ours)
    return split(floats=False)


def population_shape(job: Job, n_obj: int, runs: tuple[int, ...] = ()) -> Any:
    widths = ((job.problem.n_var,), (n_obj,), ())
    return Population._make(
        jax.ShapeDtypeStruct((*runs, job.algorithm.size, *w), job.dtype) for w in widths
    )


def _rehearse(algorithm: Algorithm, search: AlgorithmInputs, population: Population) -> Any:
    """Every method of a user's algorithm, which may read globals as a function may."""
    program, inputs, zero = Program(algorithm), Inputs(search, ()), jax.numpy.int32(0)
    state = program.init(inputs, population)
    X, notes = program.ask(inputs, state, zero, zero)
    children = population.pick(jax.numpy.arange(len(X)) % len(population.X))._replace(X=X)
    state = program.tell(inputs, state, zero, zero, children, notes)
    return state, program.report(inputs, state)
