"""Refusing JAX functions that would silently go wrong on a problem's whole numbers.

Integer arithmetic may wrap in the run's precision. And a function may take the position of a
`Choice` for the option itself: `design["material"] == "steel"` is simply False for a JAX array, so
the run would end well and optimize something else.
"""

import contextlib
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas._backend.arrays import PyTree
from jaxsas.core import overflow
from jaxsas.core.shapes import ArrayT
from jaxsas.core.space import PERMUTATION, SIMPLEX
from jaxsas.core.traces import Trace
from jaxsas.problems.functions import Functions
from jaxsas.problems.linear.rows import Box
from jaxsas.problems.variables.choice import Choice
from jaxsas.problems.variables.codec import Design, Leaf, Variables, put

PROBES, NAMES_TRIED, WATCHERS_KEPT = 32, 20, 16
_watchers: dict[str, Callable[..., bool]] = {}  # by digest, so a second call compiles nothing

T = TypeVar("T")

HINT = (
    "A JAX function gets integers as JAX arrays, and a Choice as its option's position unless the "
    "options are numbers. Look values up with jnp.asarray(table)[position], or pass "
    "traceable=False to get ordinary Python values."
)


def refuse_overflow(
    functions: Functions, data: PyTree, box: Box, names: tuple[str, ...], dtype: np.dtype
) -> None:
    """Raise an error that names the culprits if the functions' integer arithmetic wraps.

    That arithmetic is tried at corners and inner points of the box. Nothing else is computed.
    """

    def everything(X: Array, data: PyTree) -> PyTree:
        if functions.repair is not None:
            X = jnp.clip(functions.mended(X, data), box.lower[None], box.upper[None])
            X = jnp.where(box.unit[None] == 1, jnp.round(X), X)
        return functions.traced(X, data)

    X = _probes(functions, box).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        trace = Trace(everything, X, data)
        if not (overflow.may_wrap(trace) and _can_be_tried(trace)):
            return
        wraps = _watchers.pop(trace.digest, None) or overflow.watcher(trace)
        _watchers[trace.digest] = wraps
        for digest in list(_watchers)[:-WATCHERS_KEPT]:
            _watchers.pop(digest, None)
        if not wraps(X, data):
            return
        suspects = dict(list(_whole_variables(functions, box, names).items())[:NAMES_TRIED])
        blamed = [
            name
            for name, columns in suspects.items()
            if not wraps(_calmed(functions, box, X, columns), data)
        ]
    leaves = jax.tree.leaves_with_path(data)
    whole_data = [
        f"data{jax.tree_util.keystr(at)}" for at, leaf in leaves if leaf.dtype.kind == "i"
    ]
    named = " or ".join(map(repr, blamed or [*suspects, *whole_data]))
    raise ValueError(
        f"int{8 * dtype.itemsize} overflows in this problem's arithmetic on {named}, which would "
        "give wrong values; convert it with astype(float) before multiplying"
        + ", or use dtype='float64'"
        * (dtype.itemsize < 8)
    )


def _can_be_tried(trace: Trace) -> bool:
    """Whether it has no callback, which may be costly, and no value from the caller's `jit`."""
    unknown = any(isinstance(constant, jax.core.Tracer) for constant in trace.jaxpr.consts)
    return not unknown and not any(step.outvars for step in trace.callbacks)


def _probes(functions: Functions, box: Box) -> NDArray:
    """The lowest corner, the highest, some between them, and as many points inside."""
    shares = np.random.default_rng(0).random((PROBES, len(box.lower)))
    corners = shares.copy()
    corners[::2] = shares[::2] < np.linspace(0, 1, PROBES // 2)[:, None]
    X = box.lower + corners * (box.upper - box.lower)
    X = np.where(box.unit == 1, box.lower + np.round(X - box.lower), X)
    if functions.variables is None:
        return X
    for _, kind, columns in functions.variables.leaves:
        if kind.block in (PERMUTATION, SIMPLEX):
            block = shares[:, columns]
            X[:, columns] = block.argsort(axis=1) if kind.block == PERMUTATION else block
    return functions.variables.exact(X)


def _whole_variables(functions: Functions, box: Box, names: tuple[str, ...]) -> dict[str, slice]:
    if functions.variables is None:
        return {names[at]: slice(at, at + 1) for at in np.flatnonzero(box.unit).tolist()}
    return {leaf.name: leaf.columns for leaf in functions.variables.leaves if leaf.kind.whole}


def _calmed(functions: Functions, box: Box, X: NDArray, columns: slice) -> NDArray:
    """The points with one variable as near to zero as it goes. A permutation is put in order."""
    calm, X = np.clip(0, box.lower, box.upper), X.copy()
    if functions.variables is not None:
        calm = np.where(box.lower < 0, calm, functions.variables.rest)
    X[:, columns] = calm[columns]
    return X


def traced_with_care(variables: Variables, trace: Callable[[Variables], T]) -> T:
    """`trace(variables)`, with advice where the functions misuse an integer or a position."""
    try:
        values = trace(variables)
    except TypeError as error:
        if variables.per_column("whole").any():
            error.add_note(HINT)
        raise
    if _by_position(variables):
        _refuse_comparisons(variables, trace)
    return values


def _by_position(variables: Variables) -> list[Leaf]:
    """The choices that a traced function gets as positions."""
    leaves = variables.leaves
    return [leaf for leaf in leaves if isinstance(leaf.kind, Choice) and not leaf.kind.is_numeric]


def _refuse_comparisons(variables: Variables, trace: Callable[[Variables], object]) -> None:
    """`trace` the functions once more, with positions that note what they are compared with."""
    compared: list[str] = []

    class Position(np.ndarray):
        leaf: Leaf

        def __array_finalize__(self, source: object) -> None:
            self.leaf = getattr(source, "leaf", None)  # type: ignore[assignment]

        def __eq__(self, other: object) -> Any:
            if not (isinstance(other, numbers.Number) or hasattr(other, "shape")):
                compared.append(f"variable {self.leaf.name!r} is compared with {other!r}")
            return np.asarray(self) == other

        def __ne__(self, other: object) -> Any:
            return (self == other) ^ True

    class Watching(Variables):
        def __init__(self) -> None:
            vars(self).update(vars(variables))

        def decode(self, X: ArrayT) -> Design:
            design = super().decode(X)
            for leaf in _by_position(self):
                position = np.zeros(X.shape[:-1], np.int32).view(Position)
                position.leaf = leaf
                put(design, leaf.path, position)
            return design

    with contextlib.suppress(Exception):  # NumPy's array cannot do all that JAX's can
        trace(Watching())
    if compared:
        raise TypeError(f"{compared[0]}, which it can never equal. {HINT}")
