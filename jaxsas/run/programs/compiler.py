"""Compiling once: in the background, and then from memory or from the cache on disk."""

import collections
import functools
import gc
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsas._backend import forms
from jaxsas.core.own_code import own_code
from jaxsas.core.traces import Trace, shapes_of, signature
from jaxsas.run.plan.resources import cores, mapped_share
from jaxsas.run.programs import cache
from jaxsas.run.programs.options import cpu_options, gpu_options

PROGRAMS_KEPT = 256
CROWDED, EXHAUSTED = 0.5, 0.85  # shares of the process's memory mappings
SHARES = "shares"  # the axis of the devices that make one run together

_kept: collections.OrderedDict[Any, tuple[Future[Any], Any]] = collections.OrderedDict()
_lock = threading.RLock()


class Placement(NamedTuple):
    """Where code will run, and what decides the compiler's options."""

    device: Any
    dtype: np.dtype
    kernels: str
    pop_size: int
    loop_bound: bool = False
    sharing: tuple[Any, ...] = ()  # devices that all run it, on copies of the same arguments
    long_sums: bool = False  # in the user's functions

    @property
    def devices(self) -> tuple[Any, ...]:
        return self.sharing or (self.device,)

    @property
    def options(self) -> dict[str, Any]:
        if self.device.platform == "cpu":
            return cpu_options(self.pop_size, self.loop_bound, self.long_sums)
        return gpu_options() if self.device.platform == "gpu" else {}

    @property
    def sharding(self) -> Any:
        if not self.sharing:
            return jax.device_put(np.int32(0), self.device).sharding
        return jax.NamedSharding(jax.sharding.Mesh(np.array(self.sharing), SHARES), jax.P())


@dataclass(frozen=True)
class Executable:
    """Compiled code. It works on flat lists of arrays, so it holds none of a user's classes."""

    compiled: Future[Any]
    output: Any  # its shapes, which are known before the compilation ends
    x64: bool

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(self.x64):
            leaves = self.compiled.result()(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._structure, leaves)

    @functools.cached_property
    def _structure(self) -> Any:
        return jax.tree.structure(self.output)

    def working_bytes(self) -> int:
        """What XLA allocates for one call, beyond its arguments."""
        used = self.compiled.result().memory_analysis()
        return used.temp_size_in_bytes + used.output_size_in_bytes if used else 0


def compile_for(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    placement: Placement,
    name: str | None = None,
    donated: int | None = None,
) -> Executable:
    """`function` for arguments of these shapes. It is traced here, on the caller's thread.

    Compiled code is known by the digest of its trace. A `name` spares the tracing. It is for a
    function made of our own code alone, and must say all that the arguments' signature does not.
    The buffers of the argument at `donated` are reused, unless a callback could raise and lose it.
    """
    x64, devices, options = placement.dtype == np.float64, placement.devices, placement.options
    with _lock, jax.enable_x64(x64), forms.using(placement.kernels):
        lower = functools.cache(lambda: _lowered(function, arguments, placement, donated))
        if named := name is not None and own_code.is_unpatched():
            identity: Any = name, signature(arguments), donated, own_code.digest, placement.kernels
        else:
            trace, lowered = lower()
            if trace.callbacks:  # what they do is in no digest
                make_room()
                compiled = _workers().submit(_compile, lowered, options, x64, lambda _: None)
                return Executable(compiled, trace.output, x64)
            identity = (trace.digest_of(lowered),)
        key = repr((identity, devices, options, sorted(jax.config.values.items())))
        if key not in _kept or _failed(_kept[key][0]):
            make_room()
            entry = cache.entry(key, placement.device)
            if stored := cache.load(entry, *devices):
                _kept[key] = Future(), stored[1]
                _kept[key][0].set_result(stored[0])
            else:
                trace, lowered = lower()
                output = trace.output if named else None
                store = functools.partial(cache.store, entry, output=output)
                _kept[key] = _workers().submit(_compile, lowered, options, x64, store), output
        _kept.move_to_end(key)
        compiled, output = _kept[key]
        return Executable(compiled, output if named else lower()[0].output, x64)


def make_room() -> None:
    """Forget the programs that were used least recently. The cache on disk still has them."""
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
    function: Callable[..., Any], arguments: tuple[Any, ...], placement: Placement, donated: Any
) -> tuple[Trace, Any]:
    if placement.sharing:
        specs: Any = {"in_specs": jax.P(), "out_specs": jax.P(), "check_vma": False}
        function = jax.shard_map(function, mesh=placement.sharding.mesh, **specs)
    trace = Trace(function, *arguments)
    owners = [at for at, own in enumerate(arguments) for _ in jax.tree.leaves(own)]
    given_up = [leaf for leaf, at in enumerate(owners) if at == donated and not trace.callbacks]

    def flat(*leaves: Any) -> list[Any]:
        return trace.on_leaves(*leaves)

    flat.__name__ = getattr(function, "func", function).__name__  # for profiles
    shapes = jax.tree.leaves(shapes_of(arguments, placement.sharding))
    # With unused arguments dropped, the text would not say which ones remain.
    return trace, jax.jit(flat, donate_argnums=given_up, keep_unused=True).lower(*shapes)


def _failed(future: Future[Any]) -> bool:
    return future.done() and future.exception() is not None


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(cores(), 8), "jaxsas-compiler")


def _compile(lowered: Any, options: dict[str, Any], x64: bool, store: Callable[[Any], None]) -> Any:
    _check_mappings()  # again, since other programs were waiting before this one
    with jax.enable_x64(x64):
        try:
            compiled = lowered.compile(options)
        except jax.errors.JaxRuntimeError:  # perhaps an option that this XLA does not know
            if (known := {n: v for n, v in options.items() if _known(n, v)}) == options:
                raise
            compiled = lowered.compile(known)
    store(compiled)
    return compiled


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
