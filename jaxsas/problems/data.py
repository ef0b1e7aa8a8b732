"""The `data` of a traced problem, in types that hold its values.

JAX narrows int64 to int32 without a word, and int32 arithmetic wraps: a length of 2,000 cubed
is negative. So such integers arrive as floats, except where the function needs them whole.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike, NDArray


def as_arrays(data: Any) -> Any:
    def convert(leaf: Any) -> NDArray:
        too_long = isinstance(leaf, int) and abs(leaf) >= 2**63
        array = np.array(float(leaf) if too_long else leaf)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"data of a traceable problem must hold numbers, got {leaf!r}")
        return array

    return jax.tree.map(convert, data)


def needed_whole(data: Any, trace: Callable[[Any], Any]) -> frozenset[int]:
    """The positions of the int64 leaves without which `trace` fails, as indices do."""

    def traces(whole: frozenset[int]) -> bool:
        try:
            trace(shapes_of(data, np.float32, whole))
        except Exception:  # the trace with all of them whole reports what is really wrong
            return False
        return True

    whole = frozenset(i for i, leaf in enumerate(jax.tree.leaves(data)) if leaf.dtype == np.int64)
    if not whole or traces(frozenset()):
        return frozenset()
    for position in sorted(whole):
        if traces(whole - {position}):
            whole -= {position}
    return whole


def shapes_of(data: Any, dtype: DTypeLike, whole: frozenset[int]) -> Any:
    leaves, structure = jax.tree.flatten(data)
    return jax.tree.unflatten(
        structure,
        [
            jax.ShapeDtypeStruct(leaf.shape, _leaf_type(leaf, dtype, i in whole))
            for i, leaf in enumerate(leaves)
        ],
    )


def converted(data: Any, dtype: DTypeLike, whole: frozenset[int]) -> Any:
    """The leaves as a run in `dtype` gets them."""
    wanted = shapes_of(data, dtype, whole)
    return jax.tree.map(lambda leaf, own: leaf.astype(own.dtype, copy=False), data, wanted)


def check_range(data: Any, dtype: DTypeLike, whole: frozenset[int]) -> None:
    def check(path: Any, leaf: NDArray, wanted: Any) -> None:
        if leaf.itemsize <= wanted.dtype.itemsize:
            return
        finite = np.isfinite(leaf)
        size = max(-float(leaf.min(where=finite, initial=0)), leaf.max(where=finite, initial=0))
        limits: Any = (np.finfo if wanted.dtype.kind == "f" else np.iinfo)(wanted.dtype)
        if float(size) > float(limits.max) or 0 < float(size) < float(getattr(limits, "tiny", 0)):
            raise ValueError(
                f"data{jax.tree_util.keystr(path)} must fit in {wanted.dtype}, got a magnitude of "
                f"{size:.3g}; use other units, or dtype='float64'"
            )

    jax.tree.map_with_path(check, data, shapes_of(data, dtype, whole))


def _leaf_type(leaf: NDArray, dtype: DTypeLike, whole: bool) -> np.dtype:
    narrow = np.dtype(dtype) == np.float32
    if leaf.dtype.kind == "f" or (narrow and leaf.dtype == np.int64 and not whole):
        return np.dtype(dtype)
    return np.dtype(f"{leaf.dtype.kind}4") if narrow and leaf.itemsize == 8 else leaf.dtype
