"""What was acknowledged is never lost or counted twice, whoever else writes and whatever fails."""

import contextlib
import errno
import itertools
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import jaxsas
from examples import SIZE, assert_same, in_python, solve, variant
from jaxsas.results.files import container
from jaxsas.run.programs import placed

pytestmark = pytest.mark.xdist_group("NSGA2")
LAB = jaxsas.Problem(None, [0, 0], [1, 1])


def f(X):
    return np.stack([X[..., 0], 1 - X[..., 0] + X[..., 1]], axis=-1)


def lab(path, **options):
    return jaxsas.AskTell(LAB, jaxsas.NSGA2(SIZE), checkpoint=path, **options)


def points_of(result):
    return sorted(result.evaluated(0).X.tolist())


def test_a_second_call_is_refused_while_the_first_runs(tmp_path):
    def second(result):
        with pytest.raises(BlockingIOError, match="run.npz is in use"):
            solve(in_python(calls), jaxsas.NSGA2, checkpoint=tmp_path / "run.npz")
        with pytest.raises(BlockingIOError, match="is in use"):
            jaxsas.compare([jaxsas.RVEA(SIZE)], [variant()], out=tmp_path)
        refusals.append(True)

    calls, refusals, rivals = [], [], [jaxsas.NSGA2(SIZE)]

    def study(result):
        jaxsas.compare(rivals, [variant()], seeds=2, evaluations=40, out=tmp_path, callback=second)

    solve(variant(), jaxsas.NSGA2, evaluations=40, checkpoint=tmp_path / "run.npz", callback=study)
    assert (refusals, calls) == ([True], [])


def test_a_writer_that_ignores_the_lock_is_noticed(tmp_path):
    solve(variant(), jaxsas.NSGA2, evaluations=SIZE).save(other := tmp_path / "other.npz")
    path, theirs = tmp_path / "run.npz", other.read_bytes()
    with pytest.raises(BlockingIOError, match="written by another call"):
        solve(in_python(), jaxsas.NSGA2, checkpoint=path, callback=lambda _: other.replace(path))
    assert path.read_bytes() == theirs


def test_two_notebooks_make_one_run(tmp_path):
    notebooks, told = [lab(tmp_path), lab(tmp_path)], []
    for run in itertools.islice(itertools.cycle(notebooks), 9):
        told += (X := run.ask(3)).tolist()
        run.tell(f(X), X=X)
    assert len({*map(tuple, told)}) == 27
    for run in (*notebooks, lab(tmp_path)):
        assert points_of(run.result()) == sorted(told)


def test_the_one_file_holds_every_told_point_and_outlives_being_moved(tmp_path):
    run = lab(path := tmp_path / "lab.npz")
    for count in (SIZE, 3):
        run.tell(f(X := run.ask(count + 1)[1:]), X=X)
    path.rename(moved := tmp_path / "moved.npz")
    assert len(lab(moved).pending) == 2
    assert (
        points_of(lab(moved).result()) == points_of(jaxsas.load(moved)) == points_of(run.result())
    )
    assert len(points_of(lab(path).result())) == SIZE + 3  # the object has written it again
    with np.load(moved) as arrays:
        assert arrays["0/X"].shape == (1, SIZE, 2)


def test_lines_of_any_length_may_follow_the_zip(tmp_path):
    X = lab(tmp_path).ask(3000)
    assert (tmp_path / "checkpoint.npz").stat().st_size > 2**16
    np.testing.assert_array_equal(lab(tmp_path).pending, X)


def test_side_files_without_their_checkpoint_are_left_alone(tmp_path):
    sides = [tmp_path / f"run.npz.{end}" for end in ("journal", "trials")]
    for side in sides:
        side.write_text("paid for")
    lab(tmp_path / "run.npz").ask(1)
    lab(tmp_path / "run.npz")
    assert [side.read_text() for side in sides] == ["paid for"] * 2


def test_permissions_and_links_are_kept(tmp_path):
    def write(budget):
        result = solve(in_python(), jaxsas.NSGA2, evaluations=budget, checkpoint=links[0])
        result.to_csv(links[1])

    targets = [tmp_path / name for name in ("run.npz", "front.csv")]
    links = [tmp_path / f"link-{target.name}" for target in targets]
    for link, target in zip(links, targets, strict=True):
        link.symlink_to(target)
    write(SIZE)
    for target in targets:
        target.chmod(0o600)
    before = [target.read_bytes() for target in targets]
    write(3 * SIZE)
    assert [(link.is_symlink(), link.stat().st_mode & 0o777) for link in links] == [
        (True, 0o600)
    ] * 2
    assert all(target.read_bytes() != old for target, old in zip(targets, before, strict=True))


def test_a_call_returns_only_when_its_bytes_and_the_files_name_are_synced(tmp_path, monkeypatch):
    synced, fsync = {}, os.fsync

    def watched(descriptor):
        fsync(descriptor)
        synced[os.fstat(descriptor).st_ino] = os.fstat(descriptor).st_size

    monkeypatch.setattr(os, "fsync", watched)
    run = lab(path := tmp_path / "lab.npz")
    for _ in range(SIZE + 2):
        run.tell(f(run.ask(1)))
        assert synced[path.stat().st_ino] == path.stat().st_size
    assert tmp_path.stat().st_ino in synced


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("finished", [18, 2 * SIZE + 18])
def test_without_a_checkpoint_the_partial_result_has_every_finished_call(error, finished):
    def fn(x):
        if len(calls) == finished:
            raise error
        calls.append(x.tolist())
        return f(x)

    calls = []
    with pytest.raises(error) as caught:
        solve(jaxsas.Problem(fn, [0, 0], [1, 1], traceable=False), jaxsas.NSGA2, history=1)
    result = caught.value.partial_result
    kept = [x for i in range(len(result.seeds)) for x in result.evaluated(i).X.tolist()]
    assert (sorted(kept), result.evaluations.sum()) == (sorted(calls), finished)


def test_too_many_objectives_are_refused_after_the_first_call():
    calls = []
    problem = jaxsas.Problem(lambda x: calls.append(x) or [0] * 65, [0], [1], traceable=False)
    with pytest.raises(ValueError, match="at most 64"):
        solve(problem, jaxsas.NSGA2)
    assert len(calls) == 1


@contextlib.contextmanager
def failing_disk(rng, share):
    """Meanwhile some writes fail, before or after their bytes are in the file."""

    def unreliable(function):
        def call(*arguments):
            if rng.random() < share:
                raise OSError(errno.ENOSPC, "No space left on device")
            return function(*arguments)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in ((os, "fsync"), (os, "replace"), (container, "_line")):
            patch.setattr(owner, name, unreliable(getattr(owner, name)))
        yield


@pytest.mark.parametrize("seed", range(3))
def test_a_lab_whose_writes_fail_at_random_is_the_lab_whose_writes_do_not(seed, tmp_path):
    rng, run, steady, failures = np.random.default_rng(seed), lab(tmp_path), lab(None), 0
    for _ in range(150):
        run = lab(tmp_path) if rng.random() < 0.1 else run
        X = rng.permutation(steady.pending)[: rng.integers(1, 4)]
        action = rng.choice(["ask", "tell", "withdraw"], p=[0.45, 0.45, 0.1]) if len(X) else "ask"
        arguments, named = {"ask": ([2], {}), "tell": ([f(X)], {"X": X}), "withdraw": ([X], {})}[
            action
        ]
        try:
            with failing_disk(rng, 0.15):
                getattr(run, action)(*arguments, **named)
        except OSError:
            failures += 1
        else:
            getattr(steady, action)(*arguments, **named)
        np.testing.assert_array_equal(run.pending, steady.pending)
    assert (failures > 10, steady.result().generations[0] > 1) == (True, True)
    for same in (run, lab(tmp_path)):
        assert_same(same.result(), steady.result())


@pytest.mark.parametrize("seed", range(3))
def test_minimize_whose_writes_fail_at_random_pays_only_for_what_it_could_not_write(seed, tmp_path):
    rng, calls, options = np.random.default_rng(seed), [], dict(evaluations=5 * SIZE)
    for failures in itertools.count():  # noqa: B007
        with contextlib.suppress(OSError), failing_disk(rng, 0.03):
            problem = in_python(calls, version="1")
            result = solve(
                problem, jaxsas.NSGA2, checkpoint=tmp_path, checkpoint_every=0, **options
            )
            break
    assert 0 <= len(calls) - result.evaluations.sum() <= failures > 1
    assert_same(result, solve(in_python(), jaxsas.NSGA2, **options))


# It dies at the given line of the package that it runs, and prints each point that is acknowledged.
DYING = """
import itertools, os, signal, sys, jaxsas
mode, path, last = sys.argv[1:]
lines = itertools.count()
def count(frame, event, _):
    if next(lines) == int(last):
        os.kill(os.getpid(), signal.SIGKILL)
    return count
writing = ("checkpoint.py", "atomic.py", "container.py", "ask_tell.py", "calls.py")
def f(x):
    return [x[0], 1 - x[0] + x[1]]
def fn(x):
    print(x.tolist(), flush=True)
    return f(x)
problem = jaxsas.Problem(fn, [0, 0], [1, 1], traceable=False, version="1")
options = dict(algorithm=jaxsas.NSGA2(20), evaluations=300, checkpoint=path)
sys.settrace(lambda frame, *_: count if frame.f_code.co_filename.endswith(writing) else None)
if mode == "minimize":
    jaxsas.minimize(problem, checkpoint_every=0, **options)
else:
    run = jaxsas.AskTell(problem, **options)
    while not run.done:
        x = run.ask()[0]
        run.tell(f(x), X=x)
        print(x.tolist(), flush=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["minimize", "lab"])
def test_kills_at_random_lines_lose_nothing_acknowledged(mode, tmp_path):
    rng, path, printed, kills = np.random.default_rng(0), tmp_path / "run.npz", [], 6
    for last in [*rng.integers(1000, 4000, kills), -1]:
        command = [sys.executable, "-c", DYING, mode, path, str(last)]
        ended = subprocess.run(command, capture_output=True, text=True)
        assert ended.returncode == (-signal.SIGKILL if last > 0 else 0), ended.stderr
        printed += ended.stdout.splitlines()
    stored, unbroken = jaxsas.load(path), solve(in_python(), jaxsas.NSGA2, seeds=1, evaluations=300)
    assert_same(stored, unbroken)
    assert points_of(stored) == points_of(unbroken)
    # A kill may come between a call and its record, or between a tell and the line that it prints.
    extra = len(printed) - stored.evaluations[0]
    assert 0 <= extra <= kills if mode == "minimize" else len(set(printed)) == len(printed)


@pytest.mark.parametrize("generation", [0, 1])
def test_ctrl_c_during_the_step_of_a_tell_has_no_point_handed_out_again(generation, monkeypatch):
    def interrupted(self, *arguments):
        raise KeyboardInterrupt

    run, steady = lab(None, evaluations=80), lab(None, evaluations=80)
    for turn in itertools.takewhile(lambda _: not steady.done, itertools.count()):
        steady.tell(f(steady.ask()))
        X = run.ask()
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            if turn == generation:
                patch.setattr(placed.Placed, "__call__", interrupted)
            run.tell(f(X))
    assert_same(run.result(), steady.result())


def test_an_error_of_the_algorithm_is_raised_by_the_next_ask():
    run = jaxsas.AskTell(LAB, jaxsas.MOEADDE(weights=jaxsas.weight_vectors(SIZE, 3)))
    run.tell(f(run.ask()))
    with pytest.raises(ValueError, match="weights must have"):
        run.ask()
    assert len(run.result().evaluated(0)) == SIZE


def test_minimize_carries_on_a_lab_unless_it_evaluates_on_the_device(tmp_path):
    def opened():
        return jaxsas.AskTell(in_python(), jaxsas.NSGA2(SIZE), evaluations=100, checkpoint=tmp_path)

    (run := opened()).tell(f(run.ask()))
    run.ask()
    options = dict(seeds=1, evaluations=100, checkpoint=tmp_path)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="evaluated on the host"):
        solve(jaxsas.Problem(lambda x: x, [0, 0], [1, 1], name="simulate"), jaxsas.NSGA2, **options)
    result = solve(in_python(), jaxsas.NSGA2, **options)
    assert (opened().done, len(opened().pending)) == (True, 0)
    assert_same(opened().result(), result)


def test_a_late_tell_leaves_the_batch_of_another_notebook_pending(tmp_path):
    one, other = lab(tmp_path), lab(tmp_path)
    X = one.ask()
    other.tell(f(other.ask()))
    later = other.ask()
    one.tell(f(X[: len(later)]), X=X[: len(later)])
    distant = np.abs(later[:, None] - X[None]).max(axis=2).min(axis=1) > 0.01  # beyond a rounding
    assert {*map(tuple, later[distant])} <= {*map(tuple, other.pending)} != set()


def test_a_noisy_run_that_began_from_given_rows_resumes_as_it_was(tmp_path):
    def run(breaks_at=None, **options):
        def fn(x, key):
            if next(calls) == breaks_at:
                raise ZeroDivisionError
            return jaxsas.Outcome(f(x), 0.2 - x + np.random.default_rng(key).normal(0, 0.1, 2))

        calls, X = itertools.count(), np.random.default_rng(0).random((SIZE, 2))
        problem = jaxsas.Problem(fn, [0, 0], [1, 1], traceable=False, stochastic=True)
        options |= dict(seeds=1, evaluations=400, initial=(X, f(X), 0.2 - X))
        return solve(problem, jaxsas.NSGA2, **options)

    with pytest.raises(ZeroDivisionError):
        run(170, checkpoint=tmp_path)
    assert_same(run(checkpoint=tmp_path), run())


def test_a_lone_infinity_stands_for_all_the_constraints():
    problem = in_python(constraints=lambda x: np.inf if x[0] > 0.5 else x - 0.9)
    log = solve(problem, jaxsas.NSGA2, evaluations=3 * SIZE).evaluated(0)
    np.testing.assert_allclose(
        log.constraints, np.where(log.X[:, :1] > 0.5, np.inf, log.X - 0.9), atol=1e-6
    )
