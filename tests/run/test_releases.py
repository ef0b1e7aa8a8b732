"""Files written by commit 586e12c open whole, and resume with an unchanged problem."""

import contextlib
import shutil

import numpy as np
import pytest
import releases

import jaxsas
from examples import assert_same, line

QUICK = ("NSGA2", "noisy", "named", "own")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in releases.CALLS]
)
def test_a_checkpoint_resumes(name, tmp_path):
    path = shutil.copy(releases.FOLDER / f"{name}.npz", tmp_path)
    stored, seen = jaxsas.load(path), []
    unknown = pytest.warns(jaxsas.ResultWarning, match="does not say what code Own had")
    with unknown if name == "own" else contextlib.nullcontext():
        extended = releases.call(name, 2000, path, callback=seen.append)
    assert seen[0].generations.min() == stored.generations.min() + 1
    assert extended.score(line(0.1)).max() < 0.06
    assert_same(releases.call(name, 2000, path), extended)


def test_a_checkpoint_takes_more_seeds(tmp_path):
    path = shutil.copy(releases.FOLDER / "NSGA2.npz", tmp_path)
    stored, (problem, algorithm, own) = jaxsas.load(path), releases.CALLS["NSGA2"]
    options = dict(seeds=[3, 7, 1], evaluations=releases.STORED_BUDGET, checkpoint=path)
    assert_same(stored, jaxsas.minimize(problem, algorithm, **options, **own), slice(2))


def test_a_result_with_named_variables_and_a_log_opens_whole():
    result = jaxsas.load(releases.FOLDER / "named-result.npz")
    assert_same(result, jaxsas.load(releases.FOLDER / "named.npz"))
    log = result.evaluated(1)
    assert (len(log), set(log.extras["metal"])) == (result.evaluations[1], {"tin", "zinc"})
    expected = [releases.named_line(design).objectives for design in result.designs(0)]
    np.testing.assert_allclose(result.front(0)[1], expected, atol=1e-6)


@pytest.mark.optimised  # the points must have the very bits that the journal holds
@pytest.mark.parametrize("name", releases.JOURNALS)
def test_a_journal_still_spares_its_calls_and_refuses_another_function(name, tmp_path):
    for path in releases.FOLDER.glob(f"{name}.npz*"):
        shutil.copy(path, tmp_path)

    class Shifted(releases.Simulator):
        def __call__(self, x, key=None):
            return super().__call__(x + 0.001, key)

    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        releases.simulate(name, Shifted(), tmp_path / f"{name}.npz")
    result = releases.simulate(name, simulator := releases.Simulator(), tmp_path / f"{name}.npz")
    probes = (releases.BROKE_AT - 1) // 20
    assert simulator.calls == probes + result.evaluations[0] - (releases.BROKE_AT - 1)
