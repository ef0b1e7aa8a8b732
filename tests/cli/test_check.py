"""`jaxsas check`. With no time to spare, it verifies the first shape and times the first case."""

import re

import jax.numpy as jnp
import pytest

import jaxsas
from jaxsas.cli.check import selections, timings
from jaxsas.cli.main import main

pytestmark = pytest.mark.xdist_group("check")


@pytest.mark.slow
def test_a_sound_device_passes_and_is_timed(monkeypatch, capsys):
    monkeypatch.setattr(timings, "ALGORITHMS", (jaxsas.RVEA,))  # it compiles soonest
    monkeypatch.setattr(timings, "SHAPES", (timings.Shape(20, 3, 2), *timings.SHAPES[1:]))
    assert main(["check", "--seconds", "0"]) == 0
    report = capsys.readouterr().out
    assert f"jaxsas {jaxsas.__version__}" in report
    assert "| 24 | 3 | float32 | all 32 equal |" in report
    assert float(re.search(r"RVEA \| 20 \| 3 \| 2 \| (\S+) \| 11 to 20 ", report)[1]) > 0
    assert report.count("not run") == 3 + 2
    assert "PASSED: all 32 selections" in report


@pytest.mark.slow
def test_wrong_selections_are_named_and_fail_the_command(monkeypatch, capsys):
    select = selections.operators.sas_select

    def faulty(F, W, ideal, L, **options):
        chosen, alpha = select(F, W, ideal, L, **options)
        return (chosen.at[0].add(1) if L == 2 else chosen), alpha

    monkeypatch.setattr(selections.operators, "sas_select", faulty)
    monkeypatch.setattr(selections.operators, "associate", lambda F, _: jnp.zeros(len(F), int))
    assert main(["check", "--seconds", "0"]) == 1
    report = capsys.readouterr().out
    assert re.findall(r"Wrong: (.*) \(", report) == len(selections.KINDS) * [
        *("SAS, exact, L = 2", "SAS, cells, L = 2", "nearest direction")
    ]
    assert "FAILED: 12 of 32" in report
    assert "ms a generation" not in report


def test_a_slow_cpu_gets_smaller_shapes_and_shorter_periods():
    large = timings.SHAPES[1]
    assert timings.fitted(large, 1e-12, 5) == (large, timings.LONGEST_PERIOD)
    assert timings.fitted(large, 1e-8, 5) == (large._replace(size=8192), timings.SHORTEST_PERIOD)


def test_a_bad_time_is_refused(capsys):
    assert main(["check", "--seconds", "-1"]) == 2
    assert "--seconds must be" in capsys.readouterr().err
