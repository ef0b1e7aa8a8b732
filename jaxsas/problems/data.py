"""The `data` of a traced problem, in types that hold its values.

JAX narrows int64 to int32 without a word, and int32 arithmetic wraps: a length of 2,000 cubed
is negative. So such integers arrive as floats, unless the function needs them whole or only int32
holds them exactly.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike, NDArray

from jaxsas._backend.arrays import PyTree


def as_arrays(data: PyTree) -> PyTree:
    """A copy of `data` whose leaves are NumPy arrays of numbers."""

    def convert(leaf: Any) -> NDArray:
        too_long = isinstance(leaf, int) and abs(leaf) >= 2**63
        array = np.array(float(leaf) if too_long else leaf)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"data of a traceable problem must hold numbers, got {leaf!r}")
        return array

    return jax.tree.map(convert, data)


def needed_whole(data: PyTree, trace: Callable[[PyTree], object]) -> frozenset[int]:
    """The positions of the int64 leaves that stay integers, such as the indices of `trace`."""

    def traces(whole: frozenset[int]) -> bool:
        try:
            trace(abstract(data, np.float32, whole))
        except Exception:  # the trace with all of them whole reports what is really wrong
            return False
        return True

    wide = {i: leaf for i, leaf in enumerate(jax.tree.leaves(data)) if leaf.dtype == np.int64}
    exact = frozenset(i for i, a in wide.items() if _rounds(a) and (a.astype(np.int32) == a).all())
    whole = frozenset(wide)
    if whole == exact or traces(exact):
        return exact
    for position in sorted(whole - exact):
        if traces(whole - {position}):
            whole -= {position}
    return whole


def _rounds(integers: NDArray) -> bool:
    return bool((integers.astype(np.float32).astype(float) != integers).any())


def abstract(data: PyTree, dtype: DTypeLike, whole: frozenset[int]) -> PyTree:
    """The shapes and dtypes that a run gives `data`. Leaves at the positions `whole` stay whole."""
    leaves, structure = jax.tree.flatten(data)
    return jax.tree.unflatten(
        structure,
        [
            jax.ShapeDtypeStruct(leaf.shape, _leaf_type(leaf, dtype, i in whole))
            for i, leaf in enumerate(leaves)
        ],
    )


def converted(data: PyTree, dtype: DTypeLike, whole: frozenset[int]) -> PyTree:
    """The leaves as a run in `dtype` gets them."""
    wanted = abstract(data, dtype, whole)
    return jax.tree.map(lambda leaf, shape: leaf.astype(shape.dtype, copy=False), data, wanted)


def check_range(data: PyTree, dtype: DTypeLike, whole: frozenset[int]) -> None:
    """Refuse `data` with values that would not survive the conversion for a run in `dtype`."""

    def check(path: jax.tree_util.KeyPath, leaf: NDArray, wanted: jax.ShapeDtypeStruct) -> None:
        if leaf.itemsize <= wanted.dtype.itemsize:
            return
        if leaf.dtype.kind == "i" and wanted.dtype.kind == "f" and leaf.size > 1 and _rounds(leaf):
            raise ValueError(
                f"data{jax.tree_util.keystr(path)} holds integers that float32 would round; "
                "subtract an offset, pass them as floats, or use dtype='float64'"
            )
        finite = np.isfinite(leaf)
        size = max(-float(leaf.min(where=finite, initial=0)), leaf.max(where=finite, initial=0))
        limits: np.finfo | np.iinfo = (np.finfo if wanted.dtype.kind == "f" else np.iinfo)(
            wanted.dtype
        )
        if float(size) > float(limits.max) or 0 < float(size) < float(getattr(limits, "tiny", 0)):
            raise ValueError(
                f"data{jax.tree_util.keystr(path)} must fit in {wanted.dtype}, got a magnitude of "
                f"{size:.3g}; use other units, or dtype='float64'"
            )

    jax.tree.map_with_path(check, data, abstract(data, dtype, whole))


def _leaf_type(leaf: NDArray, dtype: DTypeLike, whole: bool) -> np.dtype:
    narrow = np.dtype(dtype) == np.float32
    if leaf.dtype.kind == "f" or (narrow and leaf.dtype == np.int64 and not whole):
        return np.dtype(dtype)
    return np.dtype(f"{leaf.dtype.kind}4") if narrow and leaf.itemsize == 8 else leaf.dtype
