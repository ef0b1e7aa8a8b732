"""Checking what a problem's functions return, and making tables of it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks, rows
from jaxsas.core.rows import EXTRAS, Values

Argument = tuple[NDArray, NDArray | None]  # a point or a vectorized call's points, and their keys
Output = dict[str, NDArray]  # of one call, by role
ROLES = ("fn", "constraints", "equalities")


def as_output(parts: dict[str, Any]) -> Output:
    """What `parts_of` gives for one call of ordinary Python, as arrays."""

    def array(role: str, value: Any) -> NDArray:
        if role not in ROLES:
            return _extra_array(role, value)
        refuse_booleans(role, value)
        return checks.array(f"the output of {role}", value)

    return {role: array(role, value) for role, value in parts.items()}


def values_of(parts: dict[str, Any], count: int) -> Values:
    """From parts that each hold all the points."""
    F, G, H = (
        as_table(role, parts[role], count) if role in parts else np.zeros((count, 0))
        for role in ROLES
    )
    extras = {name: _extra_array(name, part) for name, part in rows.under(EXTRAS, parts).items()}
    return Values(F, G, H, per_point(extras, count))


def values_of_each(outputs: Sequence[Output]) -> Values:
    """From an output for each point. One that failed may lack its constraints."""
    parts = {
        role: [output.get(role, np.nan) for output in outputs]
        for role in ROLES
        if any(role in output for output in outputs)
    }
    for role in parts:
        if any(role not in output and np.isfinite(output["fn"]).all() for output in outputs):
            raise ValueError(f"{role} must be given for every point, or for none")
    if any(name not in ROLES for output in outputs for name in output):
        extras = [{"": np.zeros(())} | rows.under(EXTRAS, output) for output in outputs]
        parts |= {EXTRAS + name: column for name, column in rows.stacked(extras).items() if name}  # type: ignore[misc]
    return values_of(parts, len(outputs))


def per_point(extras: dict[str, Any], count: int) -> dict[str, Any]:
    for name, column in extras.items():
        if column.shape[:1] != (count,):
            raise ValueError(
                f"extras[{name!r}] must have one entry per point ({count}), "
                f"got shape {column.shape}"
            )
    return extras


def _extra_array(name: str, value: Any) -> NDArray:
    """A copy in one of the four types that a file holds without pickling."""
    try:
        array = np.array(value)
        array = np.array(array.tolist()) if array.dtype == object else array  # pandas' text
        return array.astype({"b": bool, "i": int, "u": int, "f": float, "U": str}[array.dtype.kind])
    except (KeyError, ValueError):
        raise TypeError(
            f"extras[{name.removeprefix(EXTRAS)!r}] must be a number, a flag, text or an array of "
            f"them, got {type(value).__name__}"
        ) from None


def refuse_booleans(role: str, values: Any) -> None:
    """`x[0] >= 1` gives True where it holds, which as a number means violated."""
    if role == "fn":
        return
    for value in jax.tree.leaves(values):
        if isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_:
            feasible = "at 0" if role == "equalities" else "at <= 0"
            raise TypeError(
                f"{role} must give numbers that are feasible {feasible}, such as 1 - x[0], "
                "got True or False"
            )


def as_table(role: str, output: Any, count: int) -> NDArray:
    """[point, value] from an array or from rows, where a lone NaN stands for a row or for all."""
    if isinstance(output, list | tuple) and len(output):
        output = _stack(role, [checks.array(f"the output of {role}", row) for row in output])
    output = checks.array(f"the output of {role}", output)
    if output.shape in ((), (count,), (count, 1)) and not np.isfinite(output).any():
        return np.broadcast_to(output.reshape(-1, 1), (count, 1))
    return as_rows(role, output, count)


def _stack(role: str, outputs: list[NDArray]) -> NDArray:
    shape = next((row.shape for row in outputs if row.ndim), ())
    rows = [
        np.full(shape, row) if not row.ndim and not np.isfinite(row) else row for row in outputs
    ]
    for at, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise ValueError(
                f"{role} must always return the same shape, got {rows[0].shape} "
                f"for point 0 and {row.shape} for point {at}"
            )
    return np.stack(rows)


def as_rows(role: str, output: Any, count: int) -> Any:
    """Check one output against [point, value]. A single constraint may be a scalar."""
    if output.ndim == 0 or len(output) != count:
        raise ValueError(f"{role} must give one row per point ({count}), got shape {output.shape}")
    if role != "fn" and output.ndim == 1:
        return output[:, None]
    if output.ndim != 2 or (role == "fn" and output.shape[1] < 2):
        what = "two or more objectives" if role == "fn" else "constraint values"
        raise ValueError(f"{role} must give a vector of {what}, got shape {output.shape[1:]}")
    if role == "fn":
        checks.whole("the number of objectives from fn", output.shape[1], 2, checks.MAX_OBJECTIVES)
    return output
