"""The one-call entry point."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import warn_about
from jaxsas.results.result import Result
from jaxsas.run.batches.base import Batch
from jaxsas.run.batches.grouping import compiled_batches
from jaxsas.run.batches.hosted import Pages, hosted_runs
from jaxsas.run.checkpoints.checkpoint import open_checkpoints
from jaxsas.run.checkpoints.header import filled_in_settings
from jaxsas.run.driver import Driver
from jaxsas.run.plan.call import Plan
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.refinement import Refinement
from jaxsas.run.plan.runs import Runs, runs_of, warn_of_void_points
from jaxsas.run.plan.stop_rules import check_stop
from jaxsas.run.programs.tracing import trace_jobs
from jaxsas.run.progress import progress_bar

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
    keep_evaluations: bool = False,
) -> Any:
    """Run every seed on every problem. Returns a `Result`, or a list for a list of problems.

    With a list of problems, `algorithm`, `evaluations`, `initial` and `checkpoint` may be lists.

    Args:
        algorithm: By default `SASPlus()`, whose population suits the budget.
        seeds: A count, or the seeds themselves.
        evaluations: Each run's budget. Only whole generations are made, so a run may use less.
            Ordinary Python is not called twice for a point, and only its calls count.
        initial: Rows for the first population: X, (X, F), (X, F, G), an earlier Result or its
            `evaluated(i)`, or a DataFrame or CSV path whose columns have the problem's names.
            With their values they cost no evaluation, and may outnumber the population.
        checkpoint: A file. The same call resumes from it, and a larger budget extends it.
        dtype: float32 or float64.
        progress: Whether to show a bar. By default, on a terminal.
        history: Record the objectives and diagnostics every so many generations.
        stop: A `Target`, `Stagnation` or `TimeLimit`, or a list of them.
        callback: Gets each problem's Result so far, every `callback_every` generations.
            Returning True stops that problem's runs.
        checkpoint_every: Seconds between saves. By default 2, or more if saving is slow.
        refinement: Interleave gradient steps; see `Refinement`.
        devices: By default all of `jax.devices()`, across processes too. Ordinary Python with up
            to 1,024 members is searched on the CPU, which leaves a GPU to the function.
        kernels: "cpu" or "accelerator", to override the formulation chosen for the device.
        memory_limit: Working memory per device, in bytes or as "2GB". Runs are split to fit.
        keep_evaluations: Keep every evaluated point, for `Result.evaluated`.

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

    seeds, (rules, time_limit) = checks.seed_list(seeds), check_stop(stop)
    jobs = [
        Job(
            problem,
            its_algorithm,
            seeds,
            checks.whole("evaluations", budget, 1),
            dtype,
            initial=start,
            history=history,
            refinement=refinement,
            rules=rules,
            keep_evaluations=keep_evaluations,
            resumable=checkpoint is not None,
            resumed=resumed,
        )
        for problem, its_algorithm, budget, start, resumed in zip(
            problems,
            per_problem("algorithm", algorithm),
            per_problem("evaluations", evaluations),
            per_problem("initial", initial, list),
            filled_in_settings(checkpoint, len(problems)),
            strict=True,
        )
    ]
    hosted = not any(job.problem.traceable for job in jobs)
    hosted_size = max(job.algorithm.size for job in jobs) if hosted else None
    hardware = check_hardware(devices, kernels, memory_limit, hosted_size)
    callback_every = checks.whole("callback_every", callback_every, 1)
    plan = Plan(jobs, hardware, time_limit, callback, callback_every, checkpoint_every)
    hardware.warn_of_slow(job.algorithm for job in jobs)

    with progress_bar(progress if hardware.leads else False, len(jobs) * len(seeds)) as draw:
        try:
            driver = _prepared(plan, checkpoint)
            _drive(driver, draw, many)
        finally:
            for job in jobs:
                job.end_watches()
    results = driver.results()
    for runs, result in zip(driver.runs.values(), results, strict=True):
        assert result is not None
        warn_of_void_points(runs)
        warn_about(result, runs[0].job.problem, runs[0].job.algorithm, runs[0].first)
    return results if many else results[0]


def _prepared(plan: Plan, checkpoint: Any) -> Driver:
    """Trace the JAX problems, resume from the checkpoints, and form the batches."""
    jobs, hardware = plan.jobs, plan.hardware
    traced = trace_jobs(jobs, hardware)  # only the jobs whose problems are JAX functions
    checkpoints = open_checkpoints(checkpoint, jobs, traced, hardware)
    runs, journals = runs_of(jobs), dict[Job, Pages]()
    for saved in checkpoints:
        runs, journals = runs | saved.resume(), journals | saved.journals()
    batches: list[Batch] = [*compiled_batches(runs, traced, hardware)]
    for job in (job for job in jobs if job not in traced):
        batches += hosted_runs(runs[job], hardware, journals.get(job))
    return Driver(plan, runs, batches, checkpoints)


def _drive(driver: Driver, draw: Callable[[Runs], None], many: bool) -> None:
    try:
        driver.run(draw)
    except (Exception, KeyboardInterrupt) as error:
        # Saving takes every process, and the others may be the ones that died.
        if not driver.plan.hardware.distributed:
            _rescue(error, driver, many)
        raise


def _rescue(error: Any, driver: Driver, many: bool) -> None:
    """Keep the work so far, without ever hiding the error that ended it."""
    try:
        results = driver.results()
        error.partial_result = results if many else results[0]
        if any(results):
            error.add_note("jaxsas: the work so far is this exception's partial_result.")
        driver.save()
        if any(checkpoint.path.exists() for checkpoint in driver.checkpoints):
            error.checkpoint_saved = True
            error.add_note("jaxsas: the checkpoint is saved; repeat the call to resume.")
    except Exception as second:
        error.add_note(f"jaxsas: the work since the last checkpoint could not be kept: {second}")
