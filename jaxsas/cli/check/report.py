"""The report of `jaxsas check`. It is Markdown, printed line by line, so a crash leaves a part."""

import argparse
import os
import platform
import time
from dataclasses import dataclass, field
from importlib import metadata

import jax

from jaxsas.cli.check import selections, timings
from jaxsas.core import checks
from jaxsas.core.version import __version__
from jaxsas.run.plan.hardware import Hardware, check_hardware
from jaxsas.run.plan.resources import cores

VERIFYING_SHARE = 0.5  # of the time
VARIABLES = ("JAX_PLATFORMS", "JAX_DEFAULT_MATMUL_PRECISION", "JAX_ENABLE_X64", "XLA_FLAGS")
SKIPPED = "not run: no time left"


@dataclass
class Findings:
    faults: list[str] = field(default_factory=list)
    compared: int = 0  # selections
    skipped: int = 0  # rows


def check_device(arguments: argparse.Namespace) -> int:
    """Print the report. The exit status is 1 after a fault, and 3 if some rows were not run."""
    seconds, started = checks.real("--seconds", arguments.seconds, 0), time.perf_counter()
    hardware, findings = check_hardware(alone=True), Findings()
    _describe_machine(hardware)
    _verify(hardware, started + VERIFYING_SHARE * seconds, findings)
    if not findings.faults:
        _time(started + seconds, findings)
    if findings.faults:
        _say("", *(f"- Wrong: {fault}" for fault in findings.faults), "")
        _say("FAILED. Do not rely on this device's results.")
        return 1
    rows = len(selections.SHAPES) + len(timings.ALGORITHMS) * len(timings.SHAPES)
    summary = f"{findings.compared} selections equal plain NumPy, and the runs are sound"
    _say("", f"The check took {time.perf_counter() - started:.0f} s.")
    if findings.skipped:
        _say(f"PARTIAL: {findings.skipped} of {rows} rows were not run; give more --seconds.")
        _say(f"In the others, {summary}.")
        return 3
    _say(f"PASSED: all {summary}.")
    return 0


def _describe_machine(hardware: Hardware) -> None:
    device = hardware.local[0]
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


def _verify(hardware: Hardware, deadline: float, findings: Findings) -> None:
    """Print the table of selections. Shapes after the first are skipped once time is up."""
    _header("N", "objectives", "dtype", "selections against plain NumPy")
    for shape in selections.SHAPES:
        if findings.compared and time.perf_counter() > deadline:
            _row(*shape[:3], SKIPPED)
            findings.skipped += 1
            continue
        count, wrong = selections.verify(shape, hardware)
        _row(*shape[:3], f"{len(wrong)} of {count} WRONG" if wrong else f"all {count} equal")
        findings.compared += count
        findings.faults += [f"{name} at N = {shape.size}" for name in wrong]


def _time(deadline: float, findings: Findings) -> None:
    figures = ("ms a generation", "generations timed", "s before them", "distance from the front")
    _header("on DTLZ2", "N", "objectives", "runs", *figures)
    for name, shape, timing in timings.timings(deadline):
        if timing is None:
            _row(name, *shape, SKIPPED, "", "", "")
            findings.skipped += 1
            continue
        milliseconds = f"{float(f'{1000 * timing.seconds:.3g}'):g}"
        timed = f"{timing.generations[0]} to {timing.generations[-1]}"
        _row(name, *shape, milliseconds, timed, f"{timing.start:.1f}", f"{timing.distance:.2g}")
        if timing.fault:
            findings.faults.append(f"{name} at N = {shape.size}: {timing.fault}")


def _header(*names: str) -> None:
    _say("")
    _row(*names)
    _row(*["---"] * len(names))


def _row(*cells: object) -> None:
    _say(f"| {' | '.join(map(str, cells))} |")


def _say(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)
