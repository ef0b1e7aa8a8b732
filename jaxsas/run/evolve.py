"""A whole run as a pure function, for the user's own `jit` and `vmap`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxsas._backend.forms import current_kernels, using
from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks, settings
from jaxsas.core.population import Population
from jaxsas.problems.problem import Problem
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.programs.fused import Fused
from jaxsas.run.programs.objective import Objective, Problems
from jaxsas.run.programs.step import Search, sample
from jaxsas.run.programs.tracing import Tracer, steps_of, trace_algorithm


def evolve(
    problem: Problem,
    algorithm: Algorithm | None,
    key: Array,
    *,
    evaluations: int,
    dtype: DTypeLike = np.float32,
) -> Population:
    """Make one run of a JAX problem, and return its final members.

    This is the fused loop of `minimize` as a pure function, so it works under `jit` and `vmap`.
    The key and the algorithm's rates may be traced. Sizes and the budget may not. With
    `jax.random.key(s)` it draws the random numbers of `minimize`'s seed s.

    As in a `Result`, `F` has the problem's own signs, and is NaN where an evaluation failed.

    Rounding may make a long run drift from `minimize`'s. A traced setting cannot be checked against
    its range, and a batch is not split to fit the memory. Outside a `jit` of your own each call
    compiles, and float64 needs `jax.enable_x64` around that `jit`.

    >>> import jaxsas
    >>> def run(rate):
    ...     algorithm = jaxsas.NSGA2(20, crossover_rate=rate)
    ...     return evolve(jaxsas.get_problem("zdt1"), algorithm, jax.random.key(0), evaluations=400)
    >>> jax.jit(jax.vmap(run))(jnp.array([0.1, 0.5, 0.9])).F.shape
    (3, 20, 2)
    """
    seed = _seed_of(key)
    job = _checked_job(problem, algorithm, evaluations, dtype)
    algorithm = job.algorithm
    hardware = check_hardware(kernels=current_kernels(), alone=True)
    hardware.warn_of_slow([algorithm])
    tracer, steps = Tracer(hardware.kernels), steps_of(job)
    search = trace_algorithm(job, problem.n_obj or 0, tracer.detail_shapes(job), hardware).search

    def objective_for(count: int) -> tuple[Objective, Problems]:
        functions, instance = tracer.problem(problem, job.dtype, count)
        return Objective((functions,), job.needs_details), Problems((instance,), np.zeros((), "i4"))

    (first, first_inputs), (later, inputs) = map(objective_for, (steps.size, steps.batch_size))

    @jax.jit
    def run(search: Search, first_inputs: Problems, inputs: Problems, seed: Array) -> Population:
        zero, last = jnp.int32(0), jnp.int32(job.last_generation() * steps.per_generation)
        X = sample(steps.size, search.setup.space, seed, zero)
        made = first.evaluate(first_inputs, X, jnp.zeros(len(X), bool), seed, zero, zero)
        state = steps.init(search, made.points, made.told)
        state, _ = Fused(steps, later).advance((search, inputs), state, seed, zero + 1, last)
        members, _ = steps.report(search, state)
        F = members.F * inputs.instances[0].signs[None]
        return members._replace(F=jnp.where(members.failed[:, None], jnp.nan, F))

    with jax.enable_x64(job.dtype == np.float64), using(hardware.kernels):
        return run(search, first_inputs, inputs, seed)


def _checked_job(problem: Any, algorithm: Any, evaluations: Any, dtype: DTypeLike) -> Job:
    if isinstance(problem, list | tuple):
        raise TypeError("problem must be one Problem, got a list; call evolve for each")
    job = Job(problem, algorithm, 1, checks.whole("evaluations", evaluations, 1), dtype)
    if not problem.traceable:
        raise ValueError(f"evolve needs a JAX problem, but {problem.name!r} is not; use minimize")
    if job.dtype != jax.dtypes.canonicalize_dtype(job.dtype):
        raise ValueError("dtype float64 needs jax.enable_x64 around the caller of evolve")
    for path, field, value in settings.walk(job.algorithm):
        if field.metadata.get("traced") and isinstance(value, jax.core.Tracer) and value.ndim:
            raise ValueError(f"{path} must be one number, got shape {value.shape}; use jax.vmap")
    return job


def _seed_of(key: Any) -> Array:
    """A run's seed is one word. That of `jax.random.key(s)`, whose words are 0 and s, is s."""
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed else key
    if getattr(words, "dtype", None) != np.uint32 or words.ndim != 1 or len(words) < 2:
        raise TypeError(
            f"key must be one JAX key, such as jax.random.key(0), got {key!r}; "
            "for several, use jax.vmap"
        )
    words = jnp.asarray(words)
    return words[-1] ^ words[-2] * np.uint32(0x9E3779B9)
