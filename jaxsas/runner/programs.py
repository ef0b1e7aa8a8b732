"""From jobs to compiled programs with their inputs on a device."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas import tracing
from jaxsas.algorithms import settings
from jaxsas.algorithms.base import Algorithm
from jaxsas.parts.population import Population
from jaxsas.problems.problem import Problem
from jaxsas.refinement import Refinement
from jaxsas.runner import compiler, step
from jaxsas.runner.compiler import Executable, Identity, Target, shapes_of
from jaxsas.runner.plan import Job, Run
from jaxsas.runner.step import Inputs, Instance, Program, Search


class Traced(NamedTuple):
    """A job, split into what is static and what is traced."""

    job: Job
    algorithm: Algorithm  # with its traced fields blank
    search: Search
    instance: Instance
    search_identity: Identity
    problem_identity: Identity


class Machine:
    """A program with its inputs on a device. Each method is compiled at its first mention."""

    def __init__(
        self, program: Program, inputs: Inputs, members: Sequence[Traced], device: Any, job: Job
    ) -> None:
        """`members` has one job for each function of the program."""
        self.program, self.inputs, self.device, self.job = program, inputs, device, job
        self._search = members[0].search_identity
        self._whole = Identity.join([self._search, *(m.problem_identity for m in members)])

    def compiled(self, method: Callable[..., Any], *arguments: Any) -> Executable:
        """`method(program, inputs, *arguments)`. Compilation goes on in the background."""
        evaluates = method in (Program.advance, Program.evaluate, Program.refine)
        identity = self._whole if evaluates else self._search
        return compiler.compile_for(
            functools.partial(method, self.program),
            (self.inputs, *arguments),
            Identity.join([identity, Identity(f"{method.__qualname__} {self.program.layout}")]),
            _target(self.job, self.device),
            donated=(1,) if method is Program.advance else (),
        ).bound(self.inputs)


def trace_job(job: Job, n_obj: int, kernels: str, seen: dict[Any, Any] | None) -> Traced:
    """`seen` shares data and digests between jobs. It is None if the host evaluates."""
    problem, dtype = job.problem, job.dtype
    problem.check_objective_count(n_obj)
    setup = jax.device_get(job.algorithm.setup(problem, dtype=dtype, kernels=kernels, n_obj=n_obj))
    algorithm = job.algorithm.for_run(problem.n_var, job.budget)
    blank, search, search_identity = _split(algorithm, setup, population_shape(job, n_obj))
    data, problem_identity = None, Identity("")
    if seen is not None:
        if id(problem.data) not in seen:
            seen[id(problem.data)] = problem.data_as(dtype)
        data = seen[id(problem.data)]
        if (key := (problem.functions, str(shapes_of(data)))) not in seen:
            seen[key] = _problem_identity(problem, dtype, data, job.refinement)
        problem_identity = seen[key]
    instance = _instance(problem, n_obj, dtype, data)
    return Traced(job, blank, search, instance, search_identity, problem_identity)


def population_shape(job: Job, n_obj: int, runs: tuple[int, ...] = ()) -> Any:
    widths = ((job.problem.n_var,), (n_obj,), ())
    return Population._make(
        jax.ShapeDtypeStruct((*runs, job.algorithm.size, *w), job.dtype) for w in widths
    )


def sampler(job: Job, device: Any) -> Callable[[Run, int], NDArray]:
    """A function from a run and a generation to a random population, the user's rows first."""
    space, size = job.problem.space(job.dtype), job.algorithm.size
    arguments = (space, np.uint32(0), np.int32(0))
    draw = compiler.compile_for(
        functools.partial(step.sample, size),
        arguments,
        Identity(f"sample {size}"),
        _target(job, device),
    )

    def sample(run: Run, generation: int = 0) -> NDArray:
        X = np.array(draw(space, run.seed, np.int32(generation)))
        given = job.warm_start.X[run.position][: 0 if generation else size]
        X[: len(given)] = np.clip(given.astype(job.dtype), space.lower, space.upper)
        return X

    return sample


def refiner(
    problem: Problem, refinement: Refinement, members: Population, device: Any
) -> Executable:
    """One refinement of one population like `members`, outside any run."""

    def descend(instance: Instance, members: Population) -> Any:
        return refinement.descend(
            step.evaluator(problem.functions, instance), instance.space, members
        )

    dtype, data = members.X.dtype, problem.data_as(members.X.dtype)
    instance = _instance(problem, members.F.shape[1], dtype, data)
    identity = Identity.join(
        [Identity("refine"), _problem_identity(problem, dtype, data, refinement)]
    )
    target = Target(device, dtype, len(members.X))
    return compiler.compile_for(descend, (instance, members), identity, target).bound(instance)


def _target(job: Job, device: Any) -> Target:
    return Target(device, job.dtype, job.algorithm.size, job.algorithm.loop_bound)


def _instance(problem: Problem, n_obj: int, dtype: np.dtype, data: Any) -> Instance:
    signs, tolerance = problem.signs(n_obj).astype(dtype), np.asarray(problem.tolerance, dtype)
    return Instance(problem.space(dtype), signs, tolerance, data)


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
    return Identity(
        f"{found.digest} {refinement and refinement.trajectory()}", (*owners, refinement)
    )


def _split(algorithm: Algorithm, setup: Any, population: Any) -> tuple[Algorithm, Search, Identity]:
    """Trace the floats and arrays. A user's floats stay static if its code needs their values."""
    dtype = population.X.dtype

    def split(floats: bool) -> tuple[Algorithm, Search, str]:
        fields = [
            (field, getattr(algorithm, field.name)) for field in dataclasses.fields(algorithm)
        ]
        rates = {
            field.name: np.asarray(value, None if np.asarray(value).dtype.kind != "f" else dtype)
            for field, value in fields
            if value is not None
            and (
                settings.is_traced(field, value)
                or isinstance(value, settings.WeightTable)
                or (floats and isinstance(value, float | np.floating))
            )
        }
        blank = settings.with_values(algorithm, dict.fromkeys(rates))
        return blank, Search(rates, setup), f"{blank!r} {shapes_of((rates, setup))}"

    if _is_ours(type(algorithm)):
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
    return blank, search, Identity(text + found.digest, (type(algorithm),))


def _rehearse(algorithm: Algorithm, search: Search, population: Population) -> Any:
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
    return all(part.__module__.startswith("jaxsas.") for part in parts if "__" not in part.__name__)
