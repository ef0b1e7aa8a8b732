import contextlib
import gc
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxsas
from examples import (
    SIZE,
    assert_resumes_format_1,
    assert_same,
    in_python,
    interrupt,
    solve,
    variant,
)

pytestmark = pytest.mark.xdist_group("MOEADDE")
FAST = jaxsas.MOEADDE
DATA = Path(__file__).parents[1] / "data"

# Saves after every generation, so that most of its time goes into writing.
ENDLESS_SAVER = """
import os, signal, sys, jaxsas
if sys.argv[3] == "in a write":
    saves = iter([None] * 4 + [signal.SIGKILL])  # each save syncs the file, and then its folder
    os.fsync = lambda fd: (fate := next(saves)) and os.kill(os.getpid(), fate)
jaxsas.minimize(
    jaxsas.get_problem("zdt1"), jaxsas.MOEADDE(20), seeds=3, evaluations=int(sys.argv[2]),
    history=50, checkpoint=sys.argv[1], checkpoint_every=0,
    callback=lambda r: print(r.generations[0], flush=True),
)
"""


def start_saver(path, moment="anywhere"):
    command = [sys.executable, "-c", ENDLESS_SAVER, str(path), str(10**8), moment]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def assert_resumes_to_the_uninterrupted_run(path):
    options = dict(seeds=3, evaluations=jaxsas.load(path).evaluations.max() + 200, history=50)
    copy = path.with_name("copy.npz")
    copy.write_bytes(path.read_bytes())
    resumed, straight = (
        solve(jaxsas.get_problem("zdt1"), FAST, checkpoint=c, **options) for c in (copy, None)
    )
    assert_same(resumed, straight)
    np.testing.assert_array_equal(resumed.history.F, straight.history.F)


@pytest.mark.slow
def test_twenty_kills_lose_nothing(tmp_path):
    path, rng, reached = tmp_path / "run.npz", random.Random(0), []
    for kill in range(20):
        with start_saver(path, "in a write" if kill % 5 == 4 else "anywhere") as process:
            assert process.stdout.readline(), process.stderr.read()
            if kill % 5 != 4:
                time.sleep(rng.uniform(0, 0.05))
                process.kill()
            assert process.wait() == -signal.SIGKILL
        if kill % 5 == 4:
            assert len(list(tmp_path.glob(".run.npz.*.partial"))) == 1  # older ones were cleared
        reached.append(jaxsas.load(path).generations.min())
        assert_resumes_to_the_uninterrupted_run(path)
    assert reached == sorted(reached)
    assert reached[-1] > reached[0]


def test_ctrl_c_leaves_a_usable_checkpoint(tmp_path):
    with start_saver(tmp_path / "run.npz") as process:
        process.stdout.readline()
        assert "repeat the call to resume" in interrupt(process)
    assert_resumes_to_the_uninterrupted_run(tmp_path / "run.npz")


def test_ctrl_c_during_garbage_collection_is_not_lost(tmp_path):
    path, thresholds = tmp_path / "run.npz", gc.get_threshold()

    def press_once(phase, details):
        if path.exists() and threading.current_thread() is threading.main_thread():
            gc.callbacks.remove(press_once)
            signal.raise_signal(signal.SIGINT)

    gc.callbacks.append(press_once)
    gc.set_threshold(10)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(jaxsas.get_problem("zdt1"), FAST, evaluations=10**6, checkpoint=path)
    finally:
        gc.set_threshold(*thresholds)
    assert_same(caught.value.partial_result, jaxsas.load(path))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("swallowed", [False, True])
def test_ctrl_c_stops_a_python_objective(swallowed):
    events = []

    def objectives(X):
        with contextlib.suppress(KeyboardInterrupt if swallowed else ()):
            events.append("called")
            signal.raise_signal(signal.SIGINT)
            events.append("went on")
        return X

    problem = jaxsas.Problem(objectives, [0, 0], [1, 1], traceable=False, vectorized=True)
    with pytest.raises(KeyboardInterrupt):
        solve(problem, FAST)
    assert events == ["called"]


def test_format_1_opens_whole_and_resumes(tmp_path):
    """The files were written by `format_1_call(300)`, and must never be written again."""
    result, unfinished = (
        jaxsas.load(DATA / f"format-1-{kind}.npz") for kind in ("result", "checkpoint")
    )
    assert_same(result, unfinished)
    assert (result.problem, result.algorithm, result.settings["pop_size"]) == (
        "fixture",
        "MOEA/D-SAS",
        10,
    )
    assert (result.variable_names, result.objective_names) == (("a", "b"), ("cost", "gain"))
    assert (result.seeds.tolist(), result.evaluations.tolist()) == ([3, 7], [300, 300])
    assert result.history.alpha.shape == (2, 4)
    np.testing.assert_allclose(
        result.F,
        np.stack([result.X[..., 0], result.X[..., 0] - 1 - result.X[..., 1]], -1),
        atol=1e-6,
    )

    (tmp_path / "run.npz").write_bytes((DATA / "format-1-checkpoint.npz").read_bytes())
    extended = format_1_call(600, tmp_path / "run.npz")
    assert extended.evaluations.tolist() == [600, 600]
    np.testing.assert_array_equal(extended.history.F[:, :3], result.history.F[:, :3])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unnamed", "refined"])
def test_other_calls_of_format_1_resume(name, tmp_path):
    assert_resumes_format_1(name, tmp_path)


def format_1_call(evaluations, checkpoint):
    problem = jaxsas.Problem(
        lambda x: [x[0], x[0] - 1 - x[1]],
        [0, 0],
        [1, 1],
        constraints=lambda x: 0.2 - x[0],
        maximize=[False, True],
        name="fixture",
        variable_names=["a", "b"],
        objective_names=["cost", "gain"],
    )
    return jaxsas.minimize(
        problem,
        jaxsas.MOEADSAS(10),
        seeds=[3, 7],
        evaluations=evaluations,
        history=10,
        checkpoint=checkpoint,
    )


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("truncated", "truncated or damaged"),
        ("flipped", "truncated or damaged"),
        ("empty", "is empty"),
        ("text", "not a jaxsas file"),
        ("numpy", "not a jaxsas file"),
        ("newer", "format version 3.*upgrade"),
        ("pickle", "damaged"),
    ],
)
def test_unusable_files_are_refused_and_left_alone(damage, message, tmp_path):
    good, path = DATA / "format-1-checkpoint.npz", tmp_path / "bad.npz"
    raw = good.read_bytes()
    at = raw.index(jaxsas.load(good).X.tobytes())
    contents = {
        "truncated": raw[:-900],
        "flipped": raw[:at] + b"junk" + raw[at + 4 :],
        "empty": b"",
        "text": b"1,2\n",
    }
    if damage in contents:
        path.write_bytes(contents[damage])
    elif damage == "numpy":
        np.savez(path, X=np.zeros(3))
    elif damage == "newer":
        rewritten(
            good,
            path,
            lambda name, data: (
                json.dumps({**json.loads(data), "format": 3}) if "json" in name else data
            ),
        )
    else:
        np.save(tmp_path / "code.npy", np.array([os.getcwd], object))
        rewritten(
            good,
            path,
            lambda name, data: (tmp_path / "code.npy").read_bytes() if name == "0/X.npy" else data,
        )
    before = path.read_bytes()
    for attempt in (jaxsas.load, lambda path: solve(variant(), FAST, checkpoint=path)):
        with pytest.raises(jaxsas.FormatError, match=f"bad.npz .*{message}"):
            attempt(path)
    assert path.read_bytes() == before


def test_an_unwritable_folder_is_reported_before_any_evaluation(tmp_path):
    (tmp_path / "file").touch()
    calls = []
    with pytest.raises(OSError, match="cannot write to the folder"):
        solve(in_python(calls), FAST, checkpoint=tmp_path / "file" / "run.npz")
    assert not calls


@pytest.mark.parametrize("traceable", [True, False])
def test_another_function_with_the_same_name_and_bounds_is_refused(traceable, tmp_path):
    def problem(slope):
        return jaxsas.Problem(
            lambda x: [x[0], 1 - x[0] + slope * x[1]], [0, 0], [1, 1], traceable=traceable
        )

    solve(problem(1), FAST, evaluations=40, checkpoint=tmp_path)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        solve(problem(2), FAST, evaluations=60, checkpoint=tmp_path)


def test_a_changed_parameter_is_noticed_under_a_large_offset(tmp_path):
    parameters = {"slope": 1}
    problem = jaxsas.Problem(
        lambda x: 1e8 + x * parameters["slope"], [0, 0], [1, 1], traceable=False
    )
    solve(problem, FAST, evaluations=SIZE, checkpoint=tmp_path, dtype="float64")
    parameters["slope"] = 2
    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        solve(problem, FAST, checkpoint=tmp_path, dtype="float64")


def test_resuming_evaluates_nothing_twice_and_respects_the_budget(tmp_path):
    calls = []
    for budget in (100, 200, 200):
        problem = in_python(calls, version="1")
        result = solve(problem, FAST, seeds=1, evaluations=budget, checkpoint=tmp_path)
        assert budget - SIZE < len(calls) == len(set(calls)) == result.evaluations[0] <= budget
    with pytest.raises(jaxsas.CheckpointMismatchError, match=f"already used {len(calls)} eval"):
        solve(in_python(), FAST, seeds=1, evaluations=100, checkpoint=tmp_path)


def test_stagnation_remembers_across_a_resume(tmp_path):
    options = dict(stop=jaxsas.Stagnation(20, 0.002), seeds=4)
    for generations in (20, 31, 500):
        resumed = solve(
            variant(), FAST, evaluations=(generations + 1) * SIZE, checkpoint=tmp_path, **options
        )
    assert resumed.stop_reason == ("stagnation",) * 4
    assert_same(resumed, solve(variant(), FAST, evaluations=501 * SIZE, **options))


def test_ask_tell_carries_on_from_its_checkpoint(tmp_path):
    problem = jaxsas.Problem(None, [0, 0], [1, 1])
    for _ in range(5):
        run = jaxsas.AskTell(problem, jaxsas.NSGA2(SIZE), checkpoint=tmp_path)
        run.tell(in_python().evaluate(run.ask()))
    assert_same(run.result(), solve(in_python(), jaxsas.NSGA2, seeds=1, evaluations=5 * SIZE))
