"""Applying a one-run function to many runs: on CPU threads, or batched across devices."""

import functools
import os
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsas import checks
from jaxsas.runner.compiler import Options, cpu_options
from jaxsas.selection.dbs import KERNELS, choose_kernels

COMPILED_PROGRAMS_KEPT = 256


@dataclass(frozen=True)
class Method:
    """A method of a frozen dataclass. Unlike a bound method, it is equal when the owners are."""

    owner: Any
    name: str

    def __call__(self, *arguments: Any) -> Any:
        return getattr(self.owner, self.name)(*arguments)


class Profile(NamedTuple):
    """What a backend needs to know about the runs of one group."""

    dtype: np.dtype
    lanes: int = 1  # how many runs fit in one device's memory at once
    loop_bound: bool = False
    large: bool = False


Call = tuple[int, tuple[Any, ...]]  # the branch, and one run's arguments


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Backend:
    """Single runs on the calling thread. Subclasses spread many runs over the hardware."""

    def __init__(self, devices: Sequence[Any], kernels: str) -> None:
        self.devices, self.kernels = tuple(devices), kernels
        self.local_device = next(d for d in devices if d.process_index == jax.process_index())
        self.distributed = len({device.process_index for device in devices}) > 1

    def call(self, method: Method, profile: Profile, call: Call) -> Any:
        # Both settings are per thread.
        with jax.enable_x64(profile.dtype == np.float64), jax.default_device(self.devices[0]):
            return jax.device_get(
                _single(method, self._options(profile))(np.int32(call[0]), *call[1])
            )

    def map(self, method: Method, profile: Profile, calls: Sequence[Call]) -> Generator[Any]:
        """The outputs in order, as NumPy, each as soon as it is ready."""
        return (self.call(method, profile, call) for call in calls)

    def turns(self, runs: int, profile: Profile) -> int:
        """How many compiled calls follow one another when `runs` runs are mapped."""
        return runs

    def agree(self, value: float) -> float:
        """The first process's value, so that all processes take the same decisions."""
        if not self.distributed:
            return value
        bits = multihost_utils.broadcast_one_to_all(np.array([value], np.float64).view(np.uint32))
        return float(np.asarray(bits, np.uint32).view(np.float64)[0])

    def clock(self) -> float:
        return self.agree(time.perf_counter())

    @property
    def leads(self) -> bool:
        """Whether this process writes files and shows progress."""
        return not self.distributed or jax.process_index() == 0

    def _options(self, profile: Profile) -> Options:
        if self.devices[0].platform != "cpu":
            return ()
        return cpu_options(loop_bound=profile.loop_bound, large=profile.large)


class Threads(Backend):
    """Each core takes one run at a time.

    One run's matrices stay in the cache, its loops end when it is done and not when the slowest
    of a batch is, and the compiled code does not depend on the number of runs.
    """

    def map(self, method: Method, profile: Profile, calls: Sequence[Call]) -> Generator[Any]:
        if len(calls) <= 1:
            yield from super().map(method, profile, calls)
            return
        _single(method, self._options(profile))  # before threads can race to make it twice
        pool = ThreadPoolExecutor(min(cores(), profile.lanes, len(calls)), "jaxsas")
        try:
            yield from pool.map(functools.partial(self.call, method, profile), calls)
        finally:
            pool.shutdown(cancel_futures=True)

    def turns(self, runs: int, profile: Profile) -> int:
        return -(-runs // min(cores(), profile.lanes))


class Devices(Backend):
    """Runs are stacked and sharded. Accelerator kernels run under `vmap`, CPU kernels in turn."""

    def __init__(self, devices: Sequence[Any], kernels: str) -> None:
        super().__init__(devices, kernels)
        self._sizes: dict[tuple[Method, Profile], int] = {}

    def map(self, method: Method, profile: Profile, calls: Sequence[Call]) -> Generator[Any]:
        outputs: dict[int, Any] = {}
        by_branch: dict[int, list[int]] = {}
        for position, (branch, _) in enumerate(calls):
            by_branch.setdefault(branch, []).append(position)
        size = self._block_size(max(map(len, by_branch.values()), default=1), profile)
        # When some runs stop early, padding the block is cheaper than compiling a smaller one.
        size = self._sizes[method, profile] = max(size, self._sizes.get((method, profile), 0))
        delivered = 0
        for branch, positions in by_branch.items():
            for first in range(0, len(positions), size):
                block = positions[first : first + size]
                padded = block + block[-1:] * (size - len(block))
                stacked = self._run_block(method, profile, branch, [calls[i][1] for i in padded])
                outputs |= {at: jax.tree.map(itemgetter(i), stacked) for i, at in enumerate(block)}
                while delivered in outputs:
                    yield outputs.pop(delivered)
                    delivered += 1

    def turns(self, runs: int, profile: Profile) -> int:
        return -(-runs // self._block_size(runs, profile))

    def compiled(self, method: Method, profile: Profile) -> Callable[..., Any]:
        """The function of (branch, stacked arguments) that `map` calls."""
        return _sharded(method, self._options(profile), self.devices, self.kernels == "accelerator")

    def _block_size(self, runs: int, profile: Profile) -> int:
        count = len(self.devices)
        blocks = -(-runs // (profile.lanes * count))
        return -(-runs // (blocks * count)) * count

    def _run_block(
        self, method: Method, profile: Profile, branch: int, arguments: list[Any]
    ) -> Any:
        mesh = Mesh(np.array(self.devices), ("runs",))

        def place(array: Any, *axes: str) -> Any:
            sharding = NamedSharding(mesh, PartitionSpec(*axes))
            return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

        with jax.enable_x64(profile.dtype == np.float64):
            stacked = jax.tree.map(lambda *leaves: place(np.stack(leaves), "runs"), *arguments)
            output = self.compiled(method, profile)(place(np.asarray(branch, np.int32)), stacked)
            if self.distributed:
                return multihost_utils.process_allgather(output, tiled=True)
            return jax.device_get(output)


def local_backend() -> Backend:
    return Backend(jax.local_devices()[:1], choose_kernels(None))


def choose_backend(devices: Any, kernels: str | None) -> Backend:
    if devices is None:
        devices = jax.devices()
    elif not (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(d, jax.Device) for d in devices)
    ):
        raise TypeError(f"devices must be a list of JAX devices, got {devices!r}")
    on_cpu = devices[0].platform == "cpu"
    kernels = (
        ("cpu" if on_cpu else "accelerator")
        if kernels is None
        else checks.choice("kernels", kernels, KERNELS)
    )
    return (Threads if on_cpu and kernels == "cpu" and len(devices) == 1 else Devices)(
        devices, kernels
    )


@functools.lru_cache(COMPILED_PROGRAMS_KEPT)
def _single(method: Method, options: Options) -> Callable[..., Any]:
    return jax.jit(lambda *arguments: method(*arguments), compiler_options=dict(options))


@functools.lru_cache(COMPILED_PROGRAMS_KEPT)
def _sharded(
    method: Method, options: Options, devices: tuple[Any, ...], vectorized: bool
) -> Callable[..., Any]:
    def on_device(branch: Any, stacked: Any) -> Any:
        def one(arguments: Any) -> Any:
            return method(branch, *arguments)

        return jax.vmap(one)(stacked) if vectorized else lax.map(one, stacked)

    runs = PartitionSpec("runs")
    mesh = Mesh(np.array(devices), ("runs",))
    mapped = jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), runs), out_specs=runs, check_vma=False
    )
    return jax.jit(mapped, compiler_options=dict(options))
