"""Compiling once: in the background, and then from memory or from the cache on disk."""

import collections
import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsas._backend import forms
from jaxsas.run.plan.resources import cores
from jaxsas.run.programs import cache

PROGRAMS_KEPT = 256
SHARES = "shares"  # the axis of the devices that make one run together

_kept: collections.OrderedDict[Any, tuple["Executable", Any]] = collections.OrderedDict()
_lock = threading.RLock()


class Identity(NamedTuple):
    """Functions of equal identity compute the same. Only the text holds in another process."""

    text: str
    objects: tuple[Any, ...] = ()

    @classmethod
    def join(cls, parts: Iterable["Identity"]) -> "Identity":
        texts, objects = zip(*parts, strict=True)
        return cls("\n".join(texts), sum(objects, ()))

    @property
    def key(self) -> tuple[Any, ...]:
        return self.text, *map(id, self.objects)


class Target(NamedTuple):
    """Where code will run, and what decides the compiler's options."""

    device: Any
    dtype: np.dtype
    pop_size: int
    loop_bound: bool = False
    sharing: tuple[Any, ...] = ()  # devices that all run it, on copies of the same arguments

    def place(self, array: Any) -> Any:
        if not self.sharing:
            return jax.device_put(array, self.device)
        mesh = jax.sharding.Mesh(np.array(self.sharing), SHARES)
        return jax.device_put(array, jax.NamedSharding(mesh, jax.P()))


@dataclass(frozen=True)
class Executable:
    compiled: Future[Any]
    output: Any  # its shapes, which are known before the compilation ends
    x64: bool

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(self.x64):
            return self.compiled.result()(*arguments)

    def working_bytes(self) -> int:
        """What XLA allocates for one call, beyond its arguments."""
        used = self.compiled.result().memory_analysis()
        return used.temp_size_in_bytes + used.output_size_in_bytes if used else 0


def shapes_of(tree: Any, sharding: Any = None) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)


def compile_for(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    identity: Identity,
    target: Target,
    donated: tuple[int, ...] = (),
) -> Executable:
    """`function` for arguments of these shapes. It is traced here, on the caller's thread."""
    device = target.device
    options = _cpu_options(target) if device.platform == "cpu" else {}
    leaves, structure = jax.tree.flatten(arguments)
    signature = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
    key = (identity.key, signature, device, target.sharing, target.dtype, *options.items())
    x64 = target.dtype == np.float64
    with _lock, jax.enable_x64(x64):
        if key not in _kept or _failed(_kept[key][0].compiled):
            unstored = identity.objects or target.sharing
            entry = None if unstored else cache.entry(repr(key), device)
            if stored := cache.load(entry, device):
                compiled: Future[Any] = Future()
                compiled.set_result(stored)
                output = stored.out_info
            else:
                shapes = shapes_of(arguments, sharding := target.place(np.int32(0)).sharding)
                if target.sharing:
                    specs: Any = {"in_specs": jax.P(), "out_specs": jax.P(), "check_vma": False}
                    function = jax.shard_map(function, mesh=sharding.mesh, **specs)
                lowered = jax.jit(function, donate_argnums=donated).lower(*shapes)
                entry = entry if entry and cache.stands_alone(lowered) else None
                compiled = _workers().submit(_compile, lowered, options, x64, entry)
                output = lowered.out_info
            _kept[key] = Executable(compiled, shapes_of(output), x64), identity  # keeps its ids
            if len(_kept) > PROGRAMS_KEPT:
                _kept.popitem(last=False)
        _kept.move_to_end(key)
        return _kept[key][0]


def _failed(future: Future[Any]) -> bool:
    return future.done() and future.exception() is not None


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(cores(), 8), "jaxsas-compiler")


def _compile(lowered: Any, options: dict[str, Any], x64: bool, entry: Any) -> Any:
    with jax.enable_x64(x64):
        try:
            compiled = lowered.compile(options)
        except jax.errors.JaxRuntimeError:  # perhaps an option that this XLA does not know
            compiled = lowered.compile({n: v for n, v in options.items() if _known(n, v)})
    cache.store(entry, compiled)
    return compiled


def _cpu_options(target: Target) -> dict[str, Any]:
    """What the kernels were tuned under. They apply to our programs only, and affect only speed."""
    skipped = ["tree_reduction_rewriter"]  # splits a reduction, and so stores what it runs over
    if 2 * target.pop_size**2 <= forms.BLOCK_ENTRIES:
        skipped.append("cpu-parallel-task-assigner")  # runs already occupy every core
    if not target.loop_bound:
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
