"""A whole run as a pure function, for the user's own `jit` and `vmap`."""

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
from jaxsas.run.programs.step import Inputs, Program
from jaxsas.run.programs.tracing import trace_algorithm, trace_problem


def evolve(
    problem: Problem,
    algorithm: Algorithm | None,
    key: Array,
    *,
    evaluations: int,
    dtype: DTypeLike = np.float32,
) -> Population:
    """Make one run of a JAX problem, and return its final members.

    This is the step of `minimize` as a pure function, so it works under `jit` and `vmap`. The key
    and the algorithm's rates may be traced. Sizes and the budget may not. With
    `jax.random.key(s)` it draws the random numbers of `minimize`'s seed s.

    As in a `Result`, `F` has the problem's own signs, and is NaN where an evaluation failed.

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
    functions, instance = trace_problem(problem, job.dtype, hardware.kernels, {})
    details, n_obj = functions.output(algorithm.batch_size).details, len(instance.signs)
    search = trace_algorithm(job, n_obj, details, hardware, job.budget).search
    sizes = algorithm.size, algorithm.batch_size, algorithm.steps
    program = Program(*sizes, (functions,), detailed=job.needs_details)

    @jax.jit
    def run(inputs: Inputs, seed: Array) -> Population:
        X, F = (jnp.zeros((0, width), job.dtype) for width in (problem.n_var, n_obj))
        state, _ = program.start(inputs, seed, X, Population(X, F, F[:, 0]))
        last = jnp.int32(job.last_generation * program.steps)
        state, _ = program.advance(inputs, state, seed, jnp.int32(1), last)
        members, _ = program.report(inputs, state)
        F = jnp.where(members.failed[:, None], jnp.nan, members.F * instance.signs[None])
        return members._replace(F=F)

    with jax.enable_x64(job.dtype == np.float64), using(hardware.kernels):
        return run(Inputs(search, (instance,), np.int32(0)), seed)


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
