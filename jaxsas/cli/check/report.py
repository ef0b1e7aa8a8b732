"""The report of `jaxsas check`. It is Markdown, printed line by line, so a crash leaves a part."""

import argparse
import os
import platform
import time
from importlib import metadata

import jax

from jaxsas.cli.check import selections, timings
from jaxsas.core import checks
from jaxsas.core.version import __version__
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.resources import cores

VERIFYING_SHARE = 0.5  # of the time
VARIABLES = ("JAX_PLATFORMS", "JAX_DEFAULT_MATMUL_PRECISION", "JAX_ENABLE_X64", "XLA_FLAGS")
SKIPPED = "not run: no time left"


def check_device(arguments: argparse.Namespace) -> int:
    """Print the report. The exit status is 1 if a selection was wrong."""
    seconds, started = checks.real("--seconds", arguments.seconds, 0), time.perf_counter()
    _describe_machine()
    compared, wrong = _verify(started + VERIFYING_SHARE * seconds)
    if wrong:
        _say("", *(f"- Wrong: {name}" for name in wrong), "")
        _say(f"FAILED: {len(wrong)} of {compared} selections differ from plain NumPy.")
        _say("Do not rely on this device's results. Nothing was timed.")
        return 1
    _time(started + seconds)
    took = time.perf_counter() - started
    _say("", f"PASSED: all {compared} selections equal plain NumPy. The check took {took:.0f} s.")
    return 0


def _describe_machine() -> None:
    hardware, device = check_hardware(), jax.local_devices()[0]
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "jaxlib", "numpy"))
    _say(
        f"- jaxsas {__version__}, {libraries}, Python {platform.python_version()}",
        f"- Host: {platform.platform()}, {cores()} cores",
        f"- Device: {device.device_kind}, the first of {jax.local_device_count()} "
        f"({' '.join(device.client.platform_version.split())}), with {hardware.kernels} kernels "
        f"and {hardware.memory_limit / 1e9:.1f} GB to use",
        *(f"- {name}={os.environ[name]}" for name in VARIABLES if name in os.environ),
    )
    if not hardware.accelerated:
        _say("- JAX uses no GPU here. If there is one, install jaxsas with its cuda extra.")


def _verify(deadline: float) -> tuple[int, list[str]]:
    """The first shape is always verified, and each other if twice the last one's time is left."""
    _header("N", "objectives", "dtype", "selections against plain NumPy")
    compared, wrong, took = 0, list[str](), 0.0
    for shape in selections.SHAPES:
        started = time.perf_counter()
        if compared and started + 2 * took > deadline:
            _row(*shape[:3], SKIPPED)
            continue
        count, own = selections.verify(shape)
        _row(*shape[:3], f"{len(own)} of {count} WRONG" if own else f"all {count} equal")
        compared, took = compared + count, time.perf_counter() - started
        wrong += [f"{name} at N = {shape.size}" for name in own]
    return compared, wrong


def _time(deadline: float) -> None:
    figures = ("ms a generation", "generations timed", "s before them", "distance from the front")
    _header("on DTLZ2", "N", "objectives", "runs", *figures)
    for name, shape, timing in timings.timings(deadline):
        if timing is None:
            _row(name, *shape, SKIPPED, "", "", "")
            continue
        milliseconds = f"{float(f'{1000 * timing.seconds:.3g}'):g}"
        timed = f"{timing.generations[0]} to {timing.generations[-1]}"
        _row(name, *shape, milliseconds, timed, f"{timing.start:.1f}", f"{timing.distance:.2g}")


def _header(*names: str) -> None:
    _say("")
    _row(*names)
    _row(*["---"] * len(names))


def _row(*cells: object) -> None:
    _say(f"| {' | '.join(map(str, cells))} |")


def _say(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)
