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
    x64, device = placement.dtype == np.float64, placement.device
    options = _cpu_options(placement) if device.platform == "cpu" else {}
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
        key = repr(
            (identity, device, placement.sharing, options, sorted(jax.config.values.items()))
        )
        if key not in _kept or _failed(_kept[key][0]):
            make_room()
            entry = None if placement.sharing else cache.entry(key, device)
            if stored := cache.load(entry, device):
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
            compiled = lowered.compile({n: v for n, v in options.items() if _known(n, v)})
    store(compiled)
    return compiled


def _cpu_options(placement: Placement) -> dict[str, Any]:
    """What the kernels were tuned under. They apply to our programs only, and affect only speed."""
    skipped = ["tree_reduction_rewriter"]  # splits a reduction, and so stores what it runs over
    if 2 * placement.pop_size**2 <= forms.BLOCK_ENTRIES:
        skipped.append("cpu-parallel-task-assigner")  # runs already occupy every core
    if not placement.loop_bound:
        skipped.append("small-while-loop-hoisting")  # fused loops vectorise wide kernels badly
        # In JAX 0.10 this pass removes barriers before fusion. Fused loops there cannot hold one.
        skipped.append("cse_barrier_expander")
    return {
        "xla_disable_hlo_passes": ",".join(skipped),
        "xla_cpu_experimental_ynn_fusion_type": "",  # library reductions don't fuse their inputs
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # stays in the cache
        "xla_cpu_prefer_vector_width": 512,
    }


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
