"""A call that takes too long is ended, with everything that it started."""

import importlib
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import simulators

import jaxsas
from examples import assert_same, solve

pytestmark = pytest.mark.xdist_group("NSGA2")
BOX = dict(lower=[0, 0], upper=[1, 1], traceable=False)


@pytest.mark.parametrize("workers", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_call_that_hangs_is_a_failed_point(workers):
    def fn(x, hangs=True):
        if x[0] == 0.5:
            return threading.Event().wait() if hangs else np.nan
        return [x[0], 1 - x[0] + x[1]]

    options = dict(algorithm=jaxsas.NSGA2, seeds=1, evaluations=20, initial=[[0.5, 0.5]])
    with ThreadPoolExecutor(2) as pool:
        problem = jaxsas.Problem(fn, **BOX, timeout=3, executor=pool if workers else None)
        result = solve(problem, **options)
    assert result.failed_evaluations.tolist() == [1]
    assert_same(result, solve(jaxsas.Problem(lambda x: fn(x, False), **BOX), **options))


def test_no_program_is_left_running(tmp_path):
    def fn(x):
        program = f"{sys.executable} -S -c 'import time; time.sleep(999)'"
        subprocess.run(f"{program} & echo $! > {tmp_path}/pid; wait", shell=True)

    assert np.isnan(jaxsas.Problem(fn, **BOX, timeout=3).evaluate([0, 0])).all()
    pid = int((tmp_path / "pid").read_text())
    try:
        assert psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return


def test_the_worker_sees_the_users_modules_and_environment_as_they_are_now(monkeypatch):
    def fn(x):
        return [simulators.MESH, float(simulators.os.environ["MESH"])]

    for mesh in (1, 2):
        monkeypatch.setattr(simulators, "MESH", mesh, raising=False)
        monkeypatch.setenv("MESH", str(mesh))
        assert jaxsas.Problem(fn, **BOX, timeout=60).evaluate([0, 0]).tolist() == [mesh, mesh]


def test_an_error_keeps_its_traceback_and_what_cannot_be_sent_is_named():
    def divide(x):
        return [1 / float(x[0]), 0]

    with pytest.raises(ZeroDivisionError) as caught:
        jaxsas.Problem(divide, **BOX, timeout=60).evaluate([0, 0])
    assert "in divide" in str(caught.value.__cause__)
    lock = threading.Lock()
    with pytest.raises(TypeError, match="sent to a worker process.*lock"):
        jaxsas.Problem(lambda x: lock and x, **BOX, timeout=60).evaluate([0, 0])


def test_modules_that_import_each_other_are_sent(tmp_path, monkeypatch):
    (package := tmp_path / "meshed").mkdir()
    (package / "__init__.py").write_text("import meshed.run\nSIZE = 1")
    (package / "run.py").write_text("import meshed\ndef run(x): return [meshed.SIZE, x[0]]")
    monkeypatch.syspath_prepend(tmp_path)
    meshed = importlib.import_module("meshed")
    meshed.SIZE = 7
    assert jaxsas.Problem(meshed.run.run, **BOX, timeout=60).evaluate([1, 0]).tolist() == [7, 1]


KILLED = """
import os, signal, subprocess, jaxsas
def fn(x, caller=os.getpid()):
    program = subprocess.Popen(["sleep", "999"])
    os.kill(caller, signal.SIGKILL)
    program.wait()
jaxsas.Problem(fn, [0], [1], traceable=False, timeout=999).evaluate([0])
"""


@pytest.mark.slow
def test_a_worker_and_its_programs_end_if_the_caller_is_killed():
    # They share the caller's output, which therefore ends only when they all have.
    ended = subprocess.run([sys.executable, "-c", KILLED], capture_output=True, timeout=120)
    assert ended.returncode == -signal.SIGKILL
