"""Compiling once: in the background, and then from memory or from the cache on disk."""

import collections
import functools
import gc
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxsas._backend import forms
from jaxsas._backend.arrays import PyTree
from jaxsas.core.checks import text_digest
from jaxsas.core.own_code import own_code
from jaxsas.core.traces import Trace, shapes_of, signature
from jaxsas.run.plan.resources import cores, mapped_share
from jaxsas.run.programs import cache
from jaxsas.run.programs.options import Options, cpu_options, gpu_options

PROGRAMS_KEPT = 256
CROWDED, EXHAUSTED = 0.5, 0.85  # shares of the process's memory mappings
SHARES = "shares"  # the axis of the devices that make one run together

_kept: collections.OrderedDict[str, tuple[Future[Compiled], PyTree]] = collections.OrderedDict()
_under_way: set[object] = set()
_lock = threading.RLock()


class Placement(NamedTuple):
    """Where code will run, and what decides the compiler's options."""

    device: jax.Device
    dtype: np.dtype
    kernels: str
    pop_size: int
    loop_bound: bool = False
    sharing: tuple[jax.Device, ...] = ()  # that all run it, on copies of the same arguments
    tuned: bool = True  # whether a CPU compiles it with our options, and not with XLA's own
    stored: bool = True  # whether it may go to the cache on disk

    @property
    def devices(self) -> tuple[jax.Device, ...]:
        return self.sharing or (self.device,)

    @property
    def options(self) -> Options:
        if self.device.platform == "cpu":
            return cpu_options(self.pop_size, self.loop_bound) if self.tuned else {}
        return gpu_options() if self.device.platform == "gpu" else {}

    @property
    def sharding(self) -> jax.sharding.Sharding:
        if not self.sharing:
            return jax.device_put(np.int32(0), self.device).sharding
        return jax.NamedSharding(jax.sharding.Mesh(np.array(self.sharing), SHARES), jax.P())


class Known(NamedTuple):
    """What a program computes, said without tracing it.

    With our own code as imported and the arguments' shapes, `name` must decide the code.
    A `structure` is that of the output. It is for a user's classes, which are not kept with it.
    """

    name: str
    structure: PyTreeDef | None = None


@dataclass(frozen=True)
class Executable:
    """Compiled code. It works on flat lists of arrays, so it holds none of a user's classes."""

    compiled: Future[Compiled]
    output: PyTree  # its shapes, which are known before the compilation ends
    x64: bool
    anew: Callable[[], "Executable"] | None = None  # the same code, without the cache on disk

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.on_leaves(*jax.tree.leaves(arguments))

    def on_leaves(self, *leaves: PyTree) -> PyTree:
        with jax.enable_x64(self.x64):
            return self._structure.unflatten(self.code(*leaves))

    @functools.cached_property
    def code(self) -> Compiled:
        """It waits for the compiler, or for the program to be loaded."""
        try:
            return self.compiled.result()
        except cache.UnusableEntryError:
            assert self.anew is not None
            return self.anew().code

    @functools.cached_property
    def _structure(self) -> PyTreeDef:
        return jax.tree.structure(self.output)

    def working_bytes(self) -> int:
        """What XLA allocates for one call, beyond its arguments."""
        used = self.code.memory_analysis()
        return used.temp_size_in_bytes + used.output_size_in_bytes if used else 0


def compile_for(
    function: Callable[..., PyTree],
    arguments: tuple[PyTree, ...],
    placement: Placement,
    known: Known | None = None,
    donated: int | None = None,
) -> Executable:
    """`function` for arguments of these shapes. It is traced here, on the caller's thread.

    Compiled code is found again by the digest of its trace, or without tracing if it is `known`.
    The buffers of the argument at `donated` are reused, unless a callback could raise and lose it.
    """
    x64, devices, options = placement.dtype == np.float64, placement.devices, placement.options
    unstored = placement._replace(stored=False)
    anew = functools.partial(compile_for, function, shapes_of(arguments), unstored, known, donated)
    with _lock, jax.enable_x64(x64), forms.using(placement.kernels):

        @functools.cache
        def lower() -> tuple[Trace, Lowered]:
            _under_way.add(lower)
            try:
                return _lowered(function, arguments, placement, donated)
            finally:
                _under_way.discard(lower)

        if known:
            shapes = signature(jax.tree.leaves(arguments) if known.structure else arguments)
            identity = [name_of(function), known.name, shapes, str(donated), own_code.digest]
        else:
            trace, lowered = lower()
            if trace.callbacks:  # what they do is in no digest
                make_room()
                return Executable(_start(lowered, options, x64, None, None), trace.output, x64)
            known = Known("", jax.tree.structure(trace.output))
            identity = [text_digest(lowered.as_text()), trace.constants_digest]
        settings = sorted(jax.config.values.items())
        key = repr((identity, placement.kernels, devices, options, settings))
        if key not in _kept or _failed(_kept[key][0]):
            make_room()
            entry = cache.entry(key, placement.device) if placement.stored else None
            if entry and (stored := cache.read(entry)):
                _kept[key] = _workers().submit(cache.load, entry, stored[0], *devices), stored[1]
            else:
                trace, lowered = lower()
                output = jax.tree.leaves(trace.output) if known.structure else trace.output
                _kept[key] = _start(lowered, options, x64, entry, output), output
        _kept.move_to_end(key)
        compiled, output = _kept[key]
    output = known.structure.unflatten(output) if known.structure else output
    return Executable(compiled, output, x64, anew)


def is_compiling() -> bool:
    """Whether any program is being traced, or is still with the compiler."""
    return bool(_under_way)


def make_room() -> None:
    """Forget the programs that were used least recently. The cache on disk still has them.

    If memory mappings run short, JAX's caches are cleared too, so the user's own jitted functions
    compile again.
    """
    if len(_kept) >= PROGRAMS_KEPT:
        _kept.popitem(last=False)
    if mapped_share() > CROWDED:
        for _ in range((len(_kept) + 1) // 2):
            _kept.popitem(last=False)
        jax.clear_caches()  # which hold on to everything that was compiled here
        gc.collect()
        _check_mappings()


def _check_mappings() -> None:
    if mapped_share() > EXHAUSTED:
        raise MemoryError(
            "this process holds nearly as much compiled code as Linux can map; solve fewer "
            "different problems and algorithms in one call, or raise the limit with "
            "`sysctl vm.max_map_count=1048576`"
        )


def _lowered(
    function: Callable[..., PyTree],
    arguments: tuple[PyTree, ...],
    placement: Placement,
    donated: int | None,
) -> tuple[Trace, Lowered]:
    name, sharding = name_of(function), placement.sharding
    if placement.sharing:
        assert isinstance(sharding, jax.NamedSharding)
        function = jax.shard_map(
            function, mesh=sharding.mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False
        )
    trace = Trace(function, *arguments)
    owners = [at for at, argument in enumerate(arguments) for _ in jax.tree.leaves(argument)]
    given_up = [leaf for leaf, at in enumerate(owners) if at == donated and not trace.callbacks]

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return trace.on_leaves(*leaves)

    flat.__name__ = name  # for profiles
    shapes = jax.tree.leaves(shapes_of(arguments, sharding))
    # With unused arguments dropped, the text would not say which ones remain.
    return trace, jax.jit(flat, donate_argnums=given_up, keep_unused=True).lower(*shapes)


def name_of(function: Callable[..., PyTree]) -> str:
    return getattr(function, "func", function).__name__


def _failed(future: Future[Compiled]) -> bool:
    return future.done() and future.exception() is not None


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(cores(), 8), "jaxsas-compiler")


def _start(
    lowered: Lowered, options: Options, x64: bool, entry: Path | None, output: PyTree
) -> Future[Compiled]:
    """Compile in the background, and store the code with its output's shapes in `entry`."""
    future = _workers().submit(_compile, lowered, options, x64, entry, output)
    _under_way.add(future)
    future.add_done_callback(_under_way.discard)
    return future


def _compile(
    lowered: Lowered, options: Options, x64: bool, entry: Path | None, output: PyTree
) -> Compiled:
    _check_mappings()  # again, since other programs were waiting before this one
    with jax.enable_x64(x64):
        try:
            compiled = lowered.compile(options)
        except jax.errors.JaxRuntimeError:  # perhaps an option that this XLA does not know
            if (known := {n: v for n, v in options.items() if _is_option(n, v)}) == options:
                raise
            compiled = lowered.compile(known)
    cache.store(entry, compiled, output)
    return compiled


@functools.cache
def _is_option(name: str, value: str | int) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
