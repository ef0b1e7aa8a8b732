"""`jaxsas check`. With no time to spare, it verifies the first shape and times the first case."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from jaxsas._backend import forms, keys
from jaxsas.cli.check import grid, plain, selections, timings
from jaxsas.cli.main import main
from jaxsas.run.plan.hardware import check_hardware

pytestmark = pytest.mark.xdist_group("check")


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(timings, "ALGORITHMS", (jaxsas.RVEA,))  # it compiles soonest
    monkeypatch.setattr(timings, "SHAPES", (timings.Shape(20, 3, 2), *timings.SHAPES[1:]))


@pytest.mark.slow
def test_a_sound_device_passes_only_if_every_row_was_run(small, monkeypatch, capsys):
    assert main(["check", "--seconds", "0"]) == 3
    report = capsys.readouterr().out
    assert f"jaxsas {jaxsas.__version__}" in report
    assert "| 24 | 3 | float32 | all 48 equal |" in report
    assert float(re.search(r"RVEA \| 20 \| 3 \| 2 \| (\S+) \| 11 to 20 ", report)[1]) > 0
    assert ("PARTIAL: 6 of 8 rows" in report, "PASSED" in report) == (True, False)
    for module in (selections, timings):
        monkeypatch.setattr(module, "SHAPES", module.SHAPES[:1])
    assert main(["check", "--seconds", "0"]) == 0
    assert "PASSED: all 48 selections" in capsys.readouterr().out


@pytest.mark.slow
def test_a_run_that_ends_in_nan_fails_the_command(small, monkeypatch, capsys):
    def spoiled(*arguments, **options):
        result = jaxsas.minimize(*arguments, **options)
        result.F[1, 3] = np.nan
        return result

    monkeypatch.setattr(timings, "minimize", spoiled)
    assert main(["check", "--seconds", "0"]) == 1
    assert "Wrong: RVEA at N = 20: the objectives are not" in capsys.readouterr().out


def test_a_run_is_judged_by_its_members():
    X = np.random.default_rng(0).random((2, 50, 12))
    X[0, :, 2:] = 0.5 + (X[0, :, 2:] - 0.5) / 10
    X[1, :, 2:] = X[1, :, 2:].round()
    F = jaxsas.get_problem("dtlz2").evaluate(X.reshape(-1, 12)).reshape(2, 50, 3)
    assert timings.judged(X[:1], F[:1]) == (pytest.approx(10 / 1200, rel=0.2), None)
    assert "no closer to the front" in timings.judged(X, F)[1]
    assert "not those of the members" in timings.judged(X[:1], F[:1, ::-1])[1]


@pytest.mark.slow
def test_wrong_selections_are_named_and_fail_the_command(monkeypatch, capsys):
    select = selections.operators.sas_select

    def faulty(F, W, ideal, L, **options):
        chosen, alpha = select(F, W, ideal, L, **options)
        return chosen.at[0].add(jnp.int32(L == 2)), alpha

    monkeypatch.setattr(selections.operators, "sas_select", faulty)
    assert main(["check", "--seconds", "0"]) == 1
    report = capsys.readouterr().out
    assert re.findall(r"Wrong: (.*) \(.*L = (\d+)", report) == len(selections.KINDS) * [
        *(("SAS, exact", "2"), ("SAS, cells", "2"))
    ]
    assert ("FAILED" in report, "ms a generation" in report) == (True, False)


def test_the_shapes_reach_what_a_large_run_uses_on_an_accelerator():
    large = [shape for shape in selections.SHAPES if shape.on_grid]
    assert {(shape.dtype, len(shape.kinds)) for shape in large} == {("float32", 2)}
    size = max(shape.size for shape in large)
    points, centres = (jax.ShapeDtypeStruct((n, 3), np.float32) for n in (2 * size, size))
    with forms.using("accelerator"):
        assert all(forms.worth_a_wait(shape.size**2) for shape in large)
        text = jax.jit(grid.selections).lower(points, centres, 20).as_text()
    widths = [int(width) for width in re.findall(r"top_k.*?x(\d+)xf32>", text)]
    assert min(widths) >= 1024  # below that, XLA does not use its own kernel


@pytest.mark.slow
def test_a_fault_in_a_kernel_of_large_runs_is_found(monkeypatch):
    """A `top_k` that gives ties to the higher index, as a GPU's library might."""
    shape, least_k = selections.SHAPES[1]._replace(size=600), keys.least_k
    monkeypatch.setattr(forms, "WAIT_PAIRS", 600**2)
    monkeypatch.setattr(grid, "SIDE", 64)  # as crowded as the full size is
    hardware = check_hardware(kernels="accelerator")
    assert selections.verify(shape, hardware) == (6, [])
    monkeypatch.setattr(keys, "least_k", lambda k, n: k.shape[1] - 1 - least_k(k[:, ::-1], n))
    assert {name[:3] for name in selections.verify(shape, hardware)[1]} == {"SAS"}


def test_the_grids_references_agree_with_the_plain_ones():
    points, centres = grid.sample(grid.KINDS[0], 60, 3)
    points, centres = points // 64, centres // 64  # many ties
    expected, ranks = grid.expected(points, centres, 5), plain.pareto_ranks(points)
    distances = ((points[:, None] - centres[None]) ** 2).sum(axis=2)
    np.testing.assert_array_equal(expected["nearest direction"], distances.argmin(axis=1))
    ranked = expected["nondominated sorting"] < len(points)
    np.testing.assert_array_equal(expected["nondominated sorting"][ranked], ranks[ranked])
    assert expected["SAS"][0].sum() == 60 <= ranked.sum()


def test_a_slow_cpu_gets_smaller_shapes_and_shorter_periods():
    large = timings.SHAPES[1]
    assert timings.fitted(large, 1e-12, 5) == (large, timings.LONGEST_PERIOD)
    assert timings.fitted(large, 1e-8, 5) == (large._replace(size=8192), timings.SHORTEST_PERIOD)


def test_a_bad_time_is_refused(capsys):
    assert main(["check", "--seconds", "-1"]) == 2
    assert "--seconds must be" in capsys.readouterr().err
