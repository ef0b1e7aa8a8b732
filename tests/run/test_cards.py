"""What would go wrong on a GPU, shown with mocks and with CPU devices that stand in for cards."""

import math
import os
import re
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest

import jaxsas
from examples import assert_same, in_python, solve, variant
from experiments.chunk import blank_setups
from experiments.gpu.calls import Call, Shape
from jaxsas._backend import forms
from jaxsas._backend.arrays import count_true, row_minima
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.programs import compiler


def test_unsigned_reductions_give_the_plain_answers():
    keys = np.random.default_rng(0).integers(-(2**31), 2**31, (40, 5), np.int32)
    keys[:2] = [[-(2**31)], [2**31 - 1]]
    with forms.using("accelerator"):
        least, counts = row_minima(keys), count_true(keys < 0)
    np.testing.assert_array_equal(least, keys.min(axis=1), strict=True)
    np.testing.assert_array_equal(counts, (keys < 0).sum(axis=1, dtype=np.int32), strict=True)


@pytest.mark.parametrize(
    "name",
    [
        "NSGA2",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("SASPlus", "MOEADSAS", "NSGA3", "RVEA", "SPEA2", "AGEMOEA", "MSOPS2")
        ),
    ],
)
def test_no_pairs_are_reduced_as_int32_on_an_accelerator(name, monkeypatch):
    """JAX 0.11 would take many minutes to compile that for a GPU."""
    texts = []
    monkeypatch.setattr(compiler, "_compile", lambda lowered, *_: texts.append(lowered.as_text()))
    monkeypatch.setattr(compiler, "_kept", type(compiler._kept)())
    monkeypatch.setattr(compiler.Executable, "working_bytes", lambda e: e.compiled.result() or 1)
    monkeypatch.setenv("JAXSAS_CACHE", "off")
    with blank_setups():
        Shape(8192, 3).call(name).compile()
    pattern = r"stablehlo.reduce\(.*applies.* \(tensor<([\dx]+)x(u?i32)>.*-> tensor<([\dx]*)"
    over_pairs = set()
    for before, kind, after in re.findall(pattern, "".join(texts)):
        entries, rows = (math.prod(map(int, re.findall(r"\d+", s))) for s in (before, after))
        over_pairs |= {kind} if entries > 16 * 8192 and entries > 32 * rows else set()
    assert over_pairs <= {"ui32"}
    assert over_pairs or name == "RVEA"  # which needs only `argmin`


def options_on_a_gpu():
    return compiler.Placement(SimpleNamespace(platform="gpu"), np.float32, "accelerator", 8).options


def test_a_gpu_is_not_autotuned_and_keeps_loops_out_of_graphs_unless_asked(monkeypatch):
    monkeypatch.delenv("JAXSAS_GPU", raising=False)
    assert options_on_a_gpu() == {"xla_gpu_autotune_level": 0}
    monkeypatch.setenv("JAXSAS_GPU", "autotune, graphs")
    assert "xla_gpu_autotune_level" not in (options := options_on_a_gpu())
    assert "WHILE" in options["xla_gpu_enable_command_buffer"]
    assert all(compiler._is_option(*option) for option in options.items())
    monkeypatch.setenv("JAXSAS_GPU", "graph")
    with pytest.raises(ValueError, match="JAXSAS_GPU"):
        options_on_a_gpu()


def exhausting(monkeypatch, most_runs):
    """The compiler runs out of memory for a batch of more runs, as a GPU's autotuner does."""
    compile_for, sizes = compiler.compile_for, []

    def limited(function, arguments, *others, **named):
        if compiler.name_of(function) == "tell":
            sizes.append(arguments[2].size)
            if sizes[-1] > most_runs:
                error = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
                return mock.Mock(working_bytes=mock.Mock(side_effect=error))
        return compile_for(function, arguments, *others, **named)

    monkeypatch.setattr(compiler, "compile_for", limited)
    return sizes


def test_a_batch_that_exhausts_the_compiler_is_split(monkeypatch):
    options = dict(evaluations=100, kernels="accelerator")
    sizes = exhausting(monkeypatch, 2)
    split = solve(variant(), jaxsas.RVEA, seeds=8, **options)
    assert sizes == [8, 4, 2]
    assert_same(solve(variant(), jaxsas.RVEA, seeds=[4, 5], **options), split, slice(4, 6))


def test_a_run_that_exhausts_the_compiler_is_refused(monkeypatch):
    exhausting(monkeypatch, 0)
    with pytest.raises(ValueError, match="one run is too large for the device"):
        solve(variant(), jaxsas.RVEA, seeds=1, kernels="accelerator")


def test_ask_tell_checks_its_devices():
    with pytest.raises(TypeError, match="devices must be a list of JAX devices"):
        jaxsas.AskTell(jaxsas.Problem(None, [0], [1]), devices="cpu")


def python_leaves_the_card_alone(cpu, card):
    from jax._src.interpreters import pxla

    put, used = pxla.batched_device_put, set()

    def watched_put(aval, sharding, arrays, devices, *others, **named):
        used.update(devices)
        return put(aval, sharding, arrays, devices, *others, **named)

    def ask_and_tell(**options):
        used.clear()
        run = jaxsas.AskTell(jaxsas.Problem(None, [0, 0], [1, 1]), jaxsas.RVEA(8), **options)
        run.tell(run.ask())
        return used

    with (
        mock.patch.object(pxla, "batched_device_put", watched_put),
        mock.patch.object(jax, "devices", lambda platform=None: [cpu if platform else card]),
        jax.default_device(card),
    ):
        solve(in_python(), jaxsas.RVEA(8), evaluations=24)
        assert used == {cpu}
        assert ask_and_tell() == {cpu}
        assert ask_and_tell(devices=[card]) == {card}
        assert check_hardware(hosted_size=2000).devices == (card,)


def all_devices_and_shapes_compile_at_once():
    events = []

    def started(function, arguments, placement, *_, **__):
        events.extend([placement.device] * (compiler.name_of(function) == "advance"))
        return compiler.Executable(None, jax.eval_shape(function, *arguments), False)

    with (
        mock.patch.object(compiler, "compile_for", started),
        mock.patch.object(compiler.Executable, "working_bytes", lambda _: events.append(0) or 1),
        mock.patch("experiments.gpu.calls.check_hardware", lambda *a, **_: check_hardware(*a)),
    ):
        Call([variant()] * 2, [jaxsas.RVEA(8), jaxsas.RVEA(12)], range(4), 100).compile()
    assert events[:5] == [*jax.devices(), *jax.devices(), 0]  # 0 is a wait for the compiler


@pytest.mark.slow
def test_with_two_devices():
    environment = {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    environment |= {"JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, __file__], env=os.environ | environment, check=True)


if __name__ == "__main__":
    python_leaves_the_card_alone(*jax.devices())
    all_devices_and_shapes_compile_at_once()
