"""Files written by commit be750f4 open whole, and resume."""

import contextlib
import shutil

import numpy as np
import pytest
import releases
import stored_be750f4 as stored

import jaxsas
from examples import assert_same, line

QUICK = ("NSGA2", "noisy")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(stored.FOLDER, tmp_path / "stored")


@pytest.mark.parametrize("name", stored.CALLS)
def test_a_checkpoint_opens_with_its_members(name):
    result = jaxsas.load(stored.FOLDER / f"{name}.npz")
    X, F = result.front(1)
    assert result.seeds.tolist() == [3, 7]
    np.testing.assert_allclose(F, stored.measure(X), atol=0.05)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in stored.CALLS]
)
def test_a_checkpoint_resumes(name, folder):
    before, seen = jaxsas.load(path := folder / f"{name}.npz"), []
    unknown = pytest.warns(jaxsas.ResultWarning, match="does not say what code Own had")
    with unknown if name == "own" else contextlib.nullcontext():
        assert_same(stored.call(name, releases.STORED_BUDGET, path), before)
    extended = stored.call(name, 2000, path, callback=seen.append)
    assert seen[0].generations.min() == before.generations.min() + 1
    assert extended.score(line(0.1)).max() < 0.08
    assert_same(stored.call(name, 2000, path), extended)


@pytest.mark.optimised  # the points must have the very bits that the journal holds
@pytest.mark.parametrize("name", releases.JOURNALS)
def test_a_journal_spares_its_calls(name, folder):
    result = releases.simulate(name, simulator := releases.Simulator(), folder / f"{name}.npz")
    unpaid = result.evaluations[0] - (releases.BROKE_AT - 1)
    assert simulator.calls == unpaid + (releases.BROKE_AT - 1) // 20  # those are probes
    assert not list(folder.glob(f"{name}.npz.*"))


def test_a_lab_still_has_its_told_and_pending_points(folder):
    run = stored.lab(folder / "lab.npz")
    pending = run.pending
    assert (run.result().evaluations[0], len(pending)) == (stored.TOLD, 4)
    fresh = run.ask(5)
    assert not (fresh[:, None] == pending[None]).all(axis=2).any()
    run.tell(stored.measure(pending), X=pending)
    assert run.result().evaluations[0] == stored.TOLD + 4
    np.testing.assert_array_equal(run.pending, fresh)


def test_a_study_keeps_its_runs_and_takes_more_seeds(folder):
    before = jaxsas.load(folder / "study" / "cells" / "zdt1" / "rvea-67cfcc.npz")
    stored.study(folder / "study", seeds=4)
    after = jaxsas.load(folder / "study" / "cells" / "zdt1" / "rvea-67cfcc.npz")
    assert len(after.seeds) == 4
    assert_same(before, after, slice(3))
