"""Costly Python functions: nothing is paid for twice, nothing paid for is lost, no worker idles."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, InvalidStateError, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import numpy as np
import pytest
from simulators import logged_calls, recorded

import jaxsas
from examples import SIZE, assert_same, in_python, solve

pytestmark = pytest.mark.xdist_group("MOEADDE")
BOX = dict(lower=[0, 0], upper=[1, 1], traceable=False)
FAST = jaxsas.MOEADDE
three_algorithms = pytest.mark.parametrize(
    "kind", [FAST, jaxsas.NSGA2, pytest.param(jaxsas.SASPlus, marks=pytest.mark.slow)]
)


def grid(calls, upper, height=4):
    def fn(x):
        calls.append(tuple(x))
        return [x[0], upper - x[0] + 20 * x[1]]

    options = dict(integer=[True, True], traceable=False, version="1")
    return jaxsas.Problem(fn, [0, 0], [upper, height], **options)


@pytest.mark.parametrize(
    "kind",
    [jaxsas.NSGA2, *(pytest.param(k, marks=pytest.mark.slow) for k in (FAST, jaxsas.SASPlus))],
)
def test_no_point_is_paid_for_twice_and_a_search_that_repeats_itself_ends(kind, tmp_path):
    calls = []
    for budget in (150, 5000, 5000):
        result = solve(grid(calls, 15, 99), kind, seeds=1, evaluations=budget, checkpoint=tmp_path)
        assert len(calls) == len(set(calls)) == result.evaluations[0] <= budget
    assert result.stop_reason == jaxsas.load(tmp_path / "checkpoint.npz").stop_reason
    assert result.stop_reason == ("repeating",)
    assert (result.generations[0] + 1) * SIZE > 2 * len(calls)
    assert {(a, 0) for a in range(16)} <= set(calls)
    assert_same(result, solve(grid([], 15, 99), kind, seeds=1, evaluations=5000))


@three_algorithms
def test_a_run_ends_when_a_small_space_is_spent(kind, tmp_path):
    calls = []
    result = solve(grid(calls, 4), kind, evaluations=30_000)
    assert sorted(calls) == sorted([*itertools.product(range(5), repeat=2)] * 2)
    assert (result.evaluations.tolist(), result.stop_reason) == ([25, 25], ("exhausted",) * 2)
    assert "Every point" in result.message[0]
    assert result.front(0)[0].tolist() == [[a, 0] for a in range(5)]
    result.save(tmp_path / "result.npz")
    assert jaxsas.load(tmp_path / "result.npz").stop_reason == ("exhausted",) * 2


def test_ask_gives_no_point_twice_and_none_once_the_space_is_spent():
    calls = []
    problem = grid(calls, 4)
    run = jaxsas.AskTell(problem, jaxsas.NSGA2(SIZE))
    for _ in range(40):
        run.tell([problem.fn(x) for x in run.ask()])
    assert (len(calls), len(set(calls)), run.done) == (25, 25, True)
    assert_same(run.result(), solve(problem, jaxsas.NSGA2, seeds=1))


def problem_in(folder, **options):
    """Its code never changes. Files in the folder decide how it goes wrong."""
    folder.mkdir(exist_ok=True)
    return jaxsas.Problem(recorded, **BOX, data=str(folder), version="1", **options)


@three_algorithms
@pytest.mark.parametrize("call", [SIZE - 1, 3 * SIZE - 5])
def test_the_calls_before_an_exception_are_not_made_again(kind, call, tmp_path):
    problem, path = problem_in(tmp_path), tmp_path / "run.npz"
    (tmp_path / f"raise-{call}").touch()
    with pytest.raises(ZeroDivisionError) as caught:
        solve(problem, kind, evaluations=100, checkpoint=path)
    assert "repeat the call to resume" in str(caught.value.__notes__)
    assert len(logged_calls(tmp_path)) == call - 1
    with open(path, "ab") as file:
        file.write(
            b'\n{"0/0/done/X": ["<f4", [1, 2], [0.5, 0.'
        )  # as a kill in the middle of a write leaves it
    result = solve(problem, kind, evaluations=100, checkpoint=path)
    assert len(logged_calls(tmp_path)) == result.evaluations.sum()
    assert_same(result, solve(in_python(), kind, evaluations=100))
    np.testing.assert_array_equal(result.extras["side"], np.where(result.X[..., 0] < 0.5, "l", "r"))


def test_the_calls_of_an_unfinished_first_population_serve_only_their_function(tmp_path):
    def problem(slope, calls, fail_at=None):
        inner = in_python(calls, fail_at).fn
        return jaxsas.Problem(lambda x: slope * inner(x), **BOX)

    options = dict(seeds=1, evaluations=SIZE, checkpoint=tmp_path / "run.npz")
    for deleted in (False, True):
        with pytest.raises(ZeroDivisionError):
            solve(problem(1, [], 15), FAST, **options)
        assert len(jaxsas.load(options["checkpoint"]).evaluated(0)) == 14
        with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
            solve(problem(2, []), FAST, **options)
        if deleted:
            options["checkpoint"].unlink()
        solve(problem(1, calls := []), FAST, **options)
        assert len(calls) == (SIZE if deleted else 2 + SIZE - 14)  # 2 check the mended code
        options["checkpoint"].unlink()


KILLED = """
import sys, jaxsas
from simulators import recorded
problem = jaxsas.Problem(recorded, [0, 0], [1, 1], traceable=False, data=sys.argv[1], version="1")
jaxsas.minimize(problem, jaxsas.NSGA2(20), seeds=2, evaluations=100, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_every_finished_call_survives_a_kill(tmp_path):
    for call in (15, 95):
        (tmp_path / f"kill-{call}").touch()
        ended = subprocess.run(
            [sys.executable, "-c", KILLED, tmp_path],
            cwd=Path(__file__).parents[1],
            env=_with_package(),
        )
        assert (ended.returncode, len(logged_calls(tmp_path))) == (-signal.SIGKILL, call - 1)
    result = solve(problem_in(tmp_path), jaxsas.NSGA2, evaluations=100, checkpoint=tmp_path)
    assert len(logged_calls(tmp_path)) == result.evaluations.sum()
    assert_same(result, solve(in_python(), jaxsas.NSGA2, evaluations=100))


def _with_package():
    paths = [str(Path(jaxsas.__file__).parents[1]), str(Path(__file__).parents[1])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


@three_algorithms
def test_one_slow_call_holds_up_no_other_seed_and_the_order_changes_nothing(kind):
    numbers, others_went_on, rng = itertools.count(), threading.Event(), np.random.default_rng(0)

    def fn(x):
        if (number := next(numbers)) == 0:  # it lasts until the others are in their 4th generation
            assert others_went_on.wait(120)
        elif number == SIZE + 2 * 3 * SIZE + 1:
            others_went_on.set()
        time.sleep(rng.uniform(0, 0.002))
        return [x[0], 1 - x[0] + x[1]]

    options = dict(seeds=3, evaluations=6 * SIZE, history=2)
    with ThreadPoolExecutor(8) as pool:
        result = solve(jaxsas.Problem(fn, **BOX, executor=pool), kind, **options)
    expected = solve(in_python(), kind, **options)
    assert_same(result, expected)
    np.testing.assert_array_equal(result.history.F, expected.history.F)


def test_the_runs_of_all_seeds_share_the_workers():
    everyone = threading.Barrier(3 * SIZE, timeout=120)

    def fn(x):
        everyone.wait()
        return x

    with ThreadPoolExecutor(64) as pool:
        result = solve(jaxsas.Problem(fn, **BOX, executor=pool), FAST, seeds=3, evaluations=SIZE)
    assert result.evaluations.sum() == 3 * SIZE


def test_an_executor_meets_callbacks_and_time_limits_at_whole_generations():
    calls, seen = [], []
    with ThreadPoolExecutor(3) as pool:
        problem = in_python(calls, executor=pool)
        solve(problem, FAST, evaluations=6 * SIZE, callback=seen.append, callback_every=2)
        assert [result.generations.tolist() for result in seen][:2] == [[2, 2], [4, 4]]
        calls.clear()
        result = solve(problem, FAST, seeds=3, evaluations=10**6, stop=jaxsas.TimeLimit(0.05))
    assert (result.stop_reason, result.evaluations.sum()) == (("time_limit",) * 3, len(calls))


def test_calls_under_way_at_an_exception_are_kept(tmp_path):
    (tmp_path / "raise-30").touch()
    with ThreadPoolExecutor(4) as pool:
        problem = problem_in(tmp_path, executor=pool)
        with pytest.raises(ZeroDivisionError):
            solve(problem, jaxsas.NSGA2, evaluations=100, checkpoint=tmp_path)
        result = solve(problem, jaxsas.NSGA2, evaluations=100, checkpoint=tmp_path)
    assert len(logged_calls(tmp_path)) == result.evaluations.sum()
    assert_same(result, solve(in_python(), jaxsas.NSGA2, evaluations=100))


def test_calls_are_kept_on_an_executor_that_cancels_running_ones_too(tmp_path):
    class LikeDask:
        """Its futures never say that they run, so `cancel` always succeeds."""

        def submit(self, function, argument):
            def run():
                with contextlib.suppress(InvalidStateError):
                    try:
                        own.set_result(function(argument))
                    except ZeroDivisionError as error:
                        own.set_exception(error)

            own = Future()
            pool.submit(lambda: own.cancelled() or run())
            return own

        map = staticmethod(map)

    def fn(x):
        if next(numbers) == 7:
            raise ZeroDivisionError
        time.sleep(0.2)  # the seven others are still running when that happens
        calls.append(x)
        return x

    numbers, calls, path = itertools.count(), [], tmp_path / "run.npz"
    with ThreadPoolExecutor(8) as pool, pytest.raises(ZeroDivisionError):
        solve(jaxsas.Problem(fn, **BOX, executor=LikeDask()), FAST, seeds=1, checkpoint=path)
    assert len(jaxsas.load(path).evaluated(0)) == len(calls) >= 7


def test_a_pool_that_can_only_map_still_serves():
    class Mapper:
        map = staticmethod(map)

    options = dict(algorithm=FAST, evaluations=60)
    assert_same(solve(in_python(executor=Mapper()), **options), solve(in_python(), **options))


@pytest.mark.slow
def test_a_process_pool_times_out_and_loses_only_the_calls_under_way_when_it_breaks(tmp_path):
    def call():
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            problem = problem_in(tmp_path, executor=pool, timeout=5)
            return solve(problem, jaxsas.NSGA2, evaluations=100, checkpoint=tmp_path)

    (tmp_path / "kill-70").touch()
    with pytest.raises(BrokenProcessPool):
        call()
    (tmp_path / "hang-150").touch()
    result = call()
    assert result.failed_evaluations.sum() == 1
    assert 0 <= len(logged_calls(tmp_path)) - (result.evaluations.sum() - 1) <= 4


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_result(tmp_path):
    import psutil
    from distributed import Client, LocalCluster

    (tmp_path / "kill-70").touch()
    loopback = dict(
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
    )
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, **loopback, local_directory=tmp_path
        ) as cluster,
        Client(cluster) as client,
    ):
        ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
        open_to = {c.laddr.ip for p in ours for c in p.net_connections() if c.status == "LISTEN"}
        assert open_to == {"127.0.0.1"}
        problem = problem_in(tmp_path, executor=client.get_executor())
        result = solve(problem, jaxsas.NSGA2, evaluations=100, checkpoint=tmp_path)
    assert not (tmp_path / "kill-70").exists()
    assert_same(result, solve(in_python(), jaxsas.NSGA2, evaluations=100))
