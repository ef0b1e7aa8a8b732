"""The one-call entry point."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import warn_about
from jaxsas.results.result import Result
from jaxsas.run.checkpoints.checkpoint import PathLike, checkpoints_of, left_out_settings
from jaxsas.run.loop.driver import Driver, Plan
from jaxsas.run.loop.grouping import form_batches
from jaxsas.run.plan.hardware import Hardware, check_hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.refinement import Refinement
from jaxsas.run.plan.resources import host_memory
from jaxsas.run.plan.runs import runs_of, warn_of_void_points
from jaxsas.run.plan.stop_rules import check_stop
from jaxsas.run.programs.placed import Workshop
from jaxsas.run.progress import progress_bar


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
    callback: Callable[[Result], object] | None = None,
    callback_every: int = 1,
    checkpoint_every: float | None = None,
    refinement: Refinement | None = None,
    devices: Sequence[jax.Device] | None = None,
    kernels: str | None = None,
    memory_limit: int | str | None = None,
    keep_evaluations: bool = False,
) -> Any:
    """Run every seed on every problem. Returns a `Result`, or a list for a list of problems.

    With a list of problems, `algorithm`, `evaluations`, `initial` and `checkpoint` may be lists.

    `initial` may have a leading axis for the seeds. Of more rows than members, an even sample of
    the best starts the run. An `evaluated(i)` is refused if it is of another `version`, or if a JAX
    function no longer gives its objectives. A callback makes the runs of ordinary Python wait for
    one another. A second Ctrl-C does not wait for compiled code, and may lose the work since the
    last save.

    Args:
        algorithm: By default `SASPlus()`, whose population suits the budget.
        seeds: A count, or the seeds themselves.
        evaluations: Each run's budget. Only whole generations are made, so a run may use less.
            Ordinary Python is not called twice for a point, and only its calls count. Each seed
            remembers only its own points, and under noise none.
        initial: Rows for the first population: X, (X, F), (X, F, G), an earlier Result or its
            `evaluated(i)`, or a DataFrame, CSV file or workbook with the problem's names.
            With their values they cost no evaluation, and may outnumber the population.
        checkpoint: A file. The same call resumes from it, and a larger budget extends it.
        dtype: float32, or float64, which needs no JAX setting.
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
        keep_evaluations: Keep every evaluated point of a JAX problem, for `Result.evaluated`.
            Its runs then return to the host after each generation, which slows a cheap function.
            Those of ordinary Python are always kept.

    If a function raises, or on Ctrl-C, the checkpoint is written and the exception propagates
    with the work so far as its `partial_result`.

    >>> import jaxsas
    >>> result = minimize(jaxsas.get_problem("zdt1"), jaxsas.NSGA2(20), seeds=3, evaluations=1000)
    >>> result.F.shape
    (3, 20, 2)
    """
    many = isinstance(problem_or_problems, list | tuple)
    given: Any = problem_or_problems
    problems = list(given) if many else [given]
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
            stored_defaults=stored_defaults,
        )
        for problem, its_algorithm, budget, start, stored_defaults in zip(
            problems,
            per_problem("algorithm", algorithm),
            per_problem("evaluations", evaluations),
            per_problem("initial", initial, list),
            left_out_settings(checkpoint, len(problems)),
            strict=True,
        )
    ]
    hosted_size = max(j.algorithm.size for j in jobs) if all(j.on_host for j in jobs) else None
    hardware = check_hardware(devices, kernels, memory_limit, hosted_size)
    _check_jobs(jobs, hardware)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}")
    callback_every = checks.whole("callback_every", callback_every, 1)
    if checkpoint_every is not None:
        checks.real("checkpoint_every", checkpoint_every, 0)
    plan = Plan(jobs, hardware, time_limit, callback, callback_every, checkpoint_every)
    hardware.warn_of_slow(job.algorithm for job in jobs)

    bar = progress_bar(progress if hardware.leads else False, len(jobs) * len(seeds))
    with bar as draw, contextlib.ExitStack() as locks:
        workshop, runs = Workshop(hardware), runs_of(jobs)
        checkpoints = checkpoints_of(checkpoint, jobs, workshop)
        for file in checkpoints:
            locks.enter_context(file.locked())
            runs |= file.resume()
        driver = Driver(plan, runs, form_batches(runs, workshop), checkpoints)
        try:
            driver.run(draw)
        except (Exception, KeyboardInterrupt) as error:
            if not hardware.distributed:  # saving takes every process, and others may have died
                _rescue(error, driver, many)
            raise
    results = driver.results()
    for job, result in zip(jobs, results, strict=True):
        assert result is not None
        warn_of_void_points(driver.runs[job])
        warn_about(result, job.problem, job.algorithm, driver.runs[job][0].first)
    return results if many else results[0]


def _check_jobs(jobs: list[Job], hardware: Hardware) -> None:
    """What must hold for the call as a whole, before any work."""
    for job in jobs:
        if job.problem.fn is None:
            raise TypeError("a problem's fn is None, so it can only be solved through AskTell")
        if hardware.distributed and job.on_host:
            raise ValueError("several processes need a traceable problem; use executor= instead")
        job.runs_that_fit(hardware.memory_limit)
    # The runs hold their members once, and the result holds them again.
    size, memory = sum(job.result_bytes() for job in jobs), host_memory()
    if 2 * size > memory:
        raise ValueError(
            f"the result would take {size / 1e9:,.1f} GB, and twice that while it is made, but "
            f"this machine has {memory / 1e9:,.1f} GB; run fewer seeds in each call"
        )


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
