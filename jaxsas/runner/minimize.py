"""The one-call entry points."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jaxsas import checks
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.sas_plus import SASPlus
from jaxsas.problems.problem import Problem
from jaxsas.refinement import Refinement
from jaxsas.result import Result
from jaxsas.runner.backends import choose_backend
from jaxsas.runner.checkpoint import open_checkpoints
from jaxsas.runner.collect import collect, warn_about
from jaxsas.runner.driver import Driver
from jaxsas.runner.engine import Engine
from jaxsas.runner.jobs import Job, check_seeds
from jaxsas.runner.progress import progress_bar
from jaxsas.runner.stopping import check_stop

PathLike = str | os.PathLike[str]


def minimize(
    problem_or_problems: Problem | Sequence[Problem],
    algorithm: Algorithm | Sequence[Algorithm] | None = None,
    *,
    seeds: int | Sequence[int] = 1,
    evaluations: int | Sequence[int] = 30_000,
    initial: Any = None,
    checkpoint: PathLike | Sequence[PathLike] | None = None,
    dtype: DTypeLike = np.float32,
    progress: bool | None = None,
    history: int | None = None,
    stop: Any = None,
    callback: Callable[[Result], Any] | None = None,
    callback_every: int = 1,
    checkpoint_every: float | None = None,
    refinement: Refinement | None = None,
    devices: Sequence[Any] | None = None,
    kernels: str | None = None,
    memory_limit: int | str | None = None,
) -> Any:
    """Run every seed on every problem. Returns a `Result`, or a list for a list of problems.

    With a list of problems, `algorithm`, `evaluations`, `initial` and `checkpoint` may be lists.

    Args:
        algorithm: By default `SASPlus()`.
        seeds: A count, or the seeds themselves.
        evaluations: Each run's budget. Only whole generations are made, so a run may use less.
        initial: Rows for the first population: X, (X, F), (X, F, G) or an earlier Result.
        checkpoint: A file. The same call resumes from it, and a larger budget extends it.
        dtype: float32 or float64.
        progress: Whether to show a bar. By default, on a terminal.
        history: Record the objectives and diagnostics every so many generations.
        stop: A `Target`, `Stagnation` or `TimeLimit`, or a list of them.
        callback: Gets each problem's Result so far, every `callback_every` generations.
            Returning True stops that problem's runs.
        checkpoint_every: Seconds between saves. By default 2, or more if saving is slow.
        refinement: Interleave gradient steps; see `Refinement`.
        devices: By default all of `jax.devices()`, across processes too.
        kernels: "cpu" or "accelerator", to override the formulation chosen for the device.
        memory_limit: Working memory per device, in bytes or as "2GB". Runs are split to fit.

    If a function raises, or on Ctrl-C, the checkpoint is written and the exception propagates
    with the work so far as its `partial_result`.

    >>> import jaxsas
    >>> result = minimize(jaxsas.get_problem("zdt1"), jaxsas.NSGA2(20), seeds=3, evaluations=1000)
    >>> result.F.shape
    (3, 20, 2)
    """
    many = isinstance(problem_or_problems, list | tuple)
    problems = list(problem_or_problems) if many else [problem_or_problems]  # type: ignore[arg-type]
    if not problems:
        raise ValueError("problem_or_problems must hold at least one problem, got an empty list")

    def per_problem(name: str, value: Any, kinds: Any = list | tuple) -> list[Any]:
        if not (many and isinstance(value, kinds)):
            return [value] * len(problems)
        if len(value) != len(problems):
            raise ValueError(
                f"{name} must have one entry per problem ({len(problems)}), got {len(value)}"
            )
        return list(value)

    seed_list, dtype = check_seeds(seeds), checks.float_dtype(dtype)
    history = None if history is None else checks.whole("history", history, 1)
    jobs = [
        Job.check(
            problem,
            SASPlus() if own is None else own,
            seed_list,
            checks.whole("evaluations", budget, 1, checks.MAX_EVALUATIONS),
            start,
            dtype,
            history,
            refinement,
        )
        for problem, own, budget, start in zip(
            problems,
            per_problem("algorithm", algorithm),
            per_problem("evaluations", evaluations),
            per_problem("initial", initial, list),
            strict=True,
        )
    ]
    if any(job.problem.fn is None for job in jobs):
        raise TypeError("a problem's fn is None, so it can only be solved through AskTell")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}")
    callback_every = checks.whole("callback_every", callback_every, 1)
    if checkpoint_every is not None:
        checks.real("checkpoint_every", checkpoint_every, 0)
    run_rules, time_limit = check_stop(stop)
    rules = {job: [rule.for_problem(job.problem) for rule in run_rules] for job in jobs}

    engine = Engine(choose_backend(devices, kernels), memory_limit)
    saved = open_checkpoints(checkpoint, engine, rules)
    driver = Driver(
        engine, jobs, rules, time_limit, callback, callback_every, saved, checkpoint_every
    )
    label = f"{len(jobs) * len(seed_list):,} run{'s' * (len(jobs) * len(seed_list) > 1)}"
    with progress_bar(progress if engine.backend.leads else False, label) as draw:
        engine.prepare(jobs)
        for stored in saved:
            stored.resume()
        try:
            with engine.interrupts.deferred():
                driver.run(draw)
        except (Exception, KeyboardInterrupt) as error:
            # Saving takes every process, and the others may be the ones that died.
            if not engine.backend.distributed:
                _rescue(error, driver, many)
            raise
    results = [collect(engine, job) for job in jobs]
    for job, result in zip(jobs, results, strict=True):
        assert result is not None
        warn_about(job, result, stacklevel=2)
    return results if many else results[0]


def _rescue(error: BaseException, driver: Driver, many: bool) -> None:
    """Keep the work so far, without ever hiding the error that ended it."""
    try:
        results = [collect(driver.engine, job) for job in driver.jobs]
        error.partial_result = results if many else results[0]  # type: ignore[attr-defined]
        if any(results):
            error.add_note("jaxsas: the work so far is this exception's partial_result.")
            if driver.checkpoints:
                driver.save()
                error.checkpoint_saved = True  # type: ignore[attr-defined]
                error.add_note("jaxsas: the checkpoint is saved; repeat the call to resume.")
    except Exception as second:
        error.add_note(f"jaxsas: the work since the last checkpoint could not be kept: {second}")


def sweep(
    problem: Problem, algorithm: Algorithm, settings: Mapping[str, Sequence[Any]], **options: Any
) -> dict[tuple[Any, ...], Result]:
    """Run every combination of `settings` in one call, and key the results by their values.

    Rates are one more batch axis and share a compilation. `options` go to `minimize`.

    >>> import jaxsas
    >>> rates = {"crossover_rate": [0.5, 1.0]}
    >>> list(sweep(jaxsas.get_problem("zdt1"), jaxsas.NSGA2(20), rates, evaluations=1000))
    [(0.5,), (1.0,)]
    """
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be an instance such as MOEADSAS(), got {algorithm!r}")
    settings = {name: v.tolist() if hasattr(v, "tolist") else v for name, v in settings.items()}
    for name, values in settings.items():
        checks.choice("setting", name, (field.name for field in dataclasses.fields(algorithm)))
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"settings[{name!r}] must be a list of values, got {values!r}")
        if not all(isinstance(value, Hashable) for value in values) or len(set(values)) < len(
            values
        ):
            raise ValueError(
                f"settings[{name!r}] must be distinct numbers or names, got {values!r}"
            )
    grid = list(itertools.product(*settings.values()))
    variants = [
        dataclasses.replace(algorithm, **dict(zip(settings, point, strict=True))) for point in grid
    ]
    options["initial"] = [options.get("initial")] * len(grid)
    return dict(zip(grid, minimize([problem] * len(grid), variants, **options), strict=True))
