"""The devices of a call, and how several processes tell one another what they know.

A batch lives on one device. Compiled code communicates only to share one run's evaluations.
"""

import contextlib
import pickle
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import jax
import numpy as np

from jaxsas._backend.forms import KERNELS, fits_block
from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks
from jaxsas.run.plan.resources import check_memory_limit

T = TypeVar("T")


@dataclass(frozen=True)
class Hardware:
    """Where a call runs: its devices, the kernels that suit them, and the memory it may use."""

    devices: tuple[jax.Device, ...]
    kernels: str
    memory_limit: int  # bytes per device

    @property
    def local(self) -> list[jax.Device]:
        """The devices of this process."""
        return [d for d in self.devices if d.process_index == jax.process_index()]

    @property
    def distributed(self) -> bool:
        return len(self.local) < len(self.devices)

    @property
    def leads(self) -> bool:
        """Whether this process writes files and shows progress."""
        return not self.distributed or jax.process_index() == 0

    @property
    def accelerated(self) -> bool:
        """Whether the devices are accelerators, whatever kernels they run."""
        return self.devices[0].platform != "cpu"

    def warn_of_slow(self, algorithms: Iterable[Algorithm]) -> None:
        """Warn of each that these devices do not suit, at the caller of our caller."""
        remedies = {algorithm.name: algorithm.traits.accelerator_remedy for algorithm in algorithms}
        for name, remedy in remedies.items():
            if remedy and self.accelerated and self.leads:
                warnings.warn(
                    f"{name} makes a generation in many small steps, which is slow on an "
                    f"accelerator; use {remedy}, or run on the CPU by setting JAX_PLATFORMS=cpu",
                    stacklevel=3,
                )

    def gather(self, value: T) -> list[T]:
        """Every process's value, the leader's first. All processes must call this together."""
        if not self.distributed:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        message = np.frombuffer(pickle.dumps(value), np.uint8)
        longest = int(process_allgather(np.int32(len(message).bit_length())).max())
        padded = np.pad(message, (0, 2 ** max(longest, 12) - len(message)))  # few shapes to compile
        return [pickle.loads(row.tobytes()) for row in process_allgather(padded)]


def check_hardware(
    devices: Sequence[jax.Device] | None = None,
    kernels: str | None = None,
    memory_limit: int | str | None = None,
    hosted_size: int | None = None,
    *,
    alone: bool = False,
) -> Hardware:
    """Check these arguments of `minimize`, and fill in their defaults.

    `hosted_size` is the largest population of a call in which the host evaluates every problem.
    With `alone`, the first device of this process is the only one used.
    """
    devices = _default_devices(hosted_size) if devices is None else devices
    listed = isinstance(devices, Sequence) and all(isinstance(d, jax.Device) for d in devices)
    if not (listed and any(d.process_index == jax.process_index() for d in devices)):
        raise TypeError(f"devices must be a list of JAX devices, some local, got {devices!r}")
    if alone:
        devices = [next(d for d in devices if d.process_index == jax.process_index())]
    on_cpu = devices[0].platform == "cpu"
    default = "cpu" if on_cpu else "accelerator"
    kernels = checks.choice("kernels", default if kernels is None else kernels, KERNELS)
    if on_cpu and kernels == "cpu":  # a process's CPU devices share its cores, which threads fill
        devices = list({device.process_index: device for device in reversed(devices)}.values())
    hardware = Hardware(tuple(devices), kernels, 0)
    limit = min(hardware.gather(check_memory_limit(memory_limit, hardware.local[0])))
    return replace(hardware, memory_limit=limit)


def _default_devices(hosted_size: int | None) -> list[jax.Device]:
    """All of JAX's devices, but the CPU for a small search whose points the host evaluates.

    A card would not speed that up, and JAX would take most of it from the user's simulator.
    """
    if hosted_size is not None and fits_block(2 * hosted_size**2):
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave out the CPU
            return jax.devices("cpu")
    return jax.devices()
