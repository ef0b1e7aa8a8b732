"""The GPU trial's bookkeeping. `make gpu-check` rehearses its tasks."""

import sys

import pytest

from experiments.gpu import h100
from experiments.gpu.trial import right, why
from experiments.gpu.trial.__main__ import PARTS
from experiments.gpu.trial.tasks import Scale, Sheet, Stage, Task, run_stages
from experiments.measuring import RESULTS, read_rows

TASKS = """
import os, sys, time
print('row: {"verdict": "%s"}' % ("wrong" if sys.argv[1] == "differs" else "ok"), flush=True)
if sys.argv[1] == "crashes":
    raise MemoryError("the card is full")
if sys.argv[1] == "hangs":
    time.sleep(600)
"""
THUNKS = """
001: kCustomKernel [source | next=003 (2)] loop_add_fusion
003: kWhile        [prev=002 (1) | sink]
condition:
    004: kCustomKernel [source | sink] wrapped_compare
  body:
    000: kCommandBuffer [source | next=032 (1)]
        005: kCopy         [source | sink] kCopy
        006: kConditional  [source | sink]
            007: kCustomKernel [source | sink] loop_fusion
    032: kWhile         [prev=000 (1) | sink]
      body:
        000: kCommandBuffer [source | sink]
            033: kWhile [source | sink]
"""


def test_a_part_goes_on_after_a_failure_and_ends_in_time(tmp_path):
    def tasks(*names):
        return [Task(name, None) for name in names]

    stages = [Stage(tasks("crashes", "differs", "sound"), 1), Stage(tasks("hangs", "late"), 1, 0)]
    run_stages(stages, [sys.executable, "-c", TASKS], 600, sheet := Sheet(tmp_path / "part.csv"))
    run_stages([Stage(tasks("hangs"), 1)], [sys.executable, "-c", TASKS], 0.5, sheet)
    rows = [(row["task"], row["outcome"], row["verdict"]) for row in read_rows(sheet.path)]
    assert [*rows[:6], rows[-1]] == [
        ("crashes", "ran", "ok"),
        ("crashes", "failed with status 1: MemoryError: the card is full", ""),
        ("differs", "ran", "wrong"),
        ("sound", "ran", "ok"),
        ("hangs", "not run: no time left", ""),
        ("late", "not run: no time left", ""),
        ("hangs", "stopped: out of time", ""),
    ]
    assert len(sheet.faults) == 5
    assert "[crashes] Traceback" in (tmp_path / "part.log").read_text()


def test_thunks_inside_a_graph_are_not_the_hosts():
    assert h100.count_thunks(THUNKS) == {"graphs": 2, "loops on the host": 2, "other launches": 2}


def test_idle_time_is_what_no_kernel_covers():
    assert why.idle_share([(12, 14), (10, 15), (18, 20)]) == pytest.approx(0.3)


def test_scores_are_wrong_if_any_comparison_rejects_them():
    figures = [{"p": 0.3}, {"p": 0.3, "independent p": 1e-6}, {"p": float("nan")}]
    assert list(map(right.verdict, figures)) == ["ok", "wrong", "wrong"]


def test_every_variant_is_compared_and_replaces_something_that_exists():
    assert {"usual"}.union(*(names for *_, names in why.COMPARED)) == set(why.VARIANTS)
    for variant in why.VARIANTS.values():
        why._patched(variant).close()


def test_every_task_has_compiled_for_an_h100_within_two_minutes():
    for part, stages in PARTS.items():
        rows = {row["task"]: row for row in read_rows(RESULTS / f"compile-{part}.csv")}
        names = {task.name for stage in stages(Scale()) for task in stage.tasks if task.compiles}
        assert {name: row["verdict"] for name, row in rows.items()} == dict.fromkeys(names, "ok")
