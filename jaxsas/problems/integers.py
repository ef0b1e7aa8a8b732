"""Refusing JAX functions in which a problem's whole numbers do not fit the run's precision."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxsas.core import overflow
from jaxsas.core.space import PERMUTATION, SIMPLEX
from jaxsas.core.traces import Trace
from jaxsas.problems.functions import Functions
from jaxsas.problems.linear.rows import Box

PROBES, NAMES_TRIED, WATCHERS_KEPT = 32, 20, 16
_watchers: dict[str, Callable[..., bool]] = {}  # by digest, so a second call compiles nothing


def refuse_overflow(
    functions: Functions, data: Any, box: Box, names: tuple[str, ...], dtype: np.dtype
) -> None:
    """Try the integer arithmetic at corners and inner points. Nothing else is computed."""

    def everything(X: Any, data: Any) -> Any:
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
    whole_data = [f"data{jax.tree_util.keystr(at)}" for at, own in leaves if own.dtype.kind == "i"]
    named = " or ".join(map(repr, blamed or [*suspects, *whole_data]))
    raise ValueError(
        f"int{8 * dtype.itemsize} overflows in this problem's arithmetic on {named}, which would "
        "give wrong values; convert it with astype(float) before multiplying"
        + ", or use dtype='float64'"
        * (dtype.itemsize < 8)
    )


def _can_be_tried(trace: Trace) -> bool:
    """A callback may be costly, and a value from the caller's own `jit` is not known yet."""
    unknown = any(isinstance(own, jax.core.Tracer) for own in trace.jaxpr.consts)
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
            own = shares[:, columns]
            X[:, columns] = own.argsort(axis=1) if kind.block == PERMUTATION else own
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
