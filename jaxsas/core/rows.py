"""Evaluated points as columns by name, in the form that results and files have.

"X", "F" and "violation" are as in a `Result`: objectives have the problem's own signs, and are NaN
where an evaluation failed. The details are "constraints", "equalities" and "extras/NAME".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import moocore
import numpy as np
from numpy.typing import NDArray

from jaxsas.core.population import Population, unvalued, violation_of

Rows = dict[str, NDArray]
Form = tuple[tuple[int, ...], bool]
MEMBER_COLUMNS = ("X", "F", "violation")
CONSTRAINTS, EXTRAS = ("constraints", "equalities"), "extras/"
EXCEPTION = EXTRAS + "exception"  # what a call raised, if the problem catches that
GIVEN = -1  # in a table, the generation of rows whose values the user brought


class Values(NamedTuple):
    """What a problem's functions gave. F, G and H are [point, value], and extras [point, ...]."""

    F: Any
    G: Any
    H: Any
    extras: dict[str, Any]

    @property
    def details(self) -> dict[str, Any]:
        pairs = zip(CONSTRAINTS, (self.G, self.H), strict=True)
        extras = {EXTRAS + name: column for name, column in self.extras.items()}
        return {name: column for name, column in pairs if column.shape[1]} | extras


def assessed(X: NDArray, values: Values, tolerance: float) -> Rows:
    """Rows of points and their values, in the precision of X."""
    with np.errstate(over="ignore"):  # too large for the dtype counts as a failure
        F, G, H = (np.asarray(part).astype(X.dtype) for part in values[:3])
        excess = np.concatenate([G, np.abs(H) - X.dtype.type(tolerance)], axis=1)
        violation = violation_of(F, excess, np)
    return {
        "X": X,
        "F": np.where(np.isfinite(F).all(axis=1)[:, None], F, np.nan),
        "violation": violation,
        **Values(F, G, H, values.extras).details,
    }


def averaged(draws: Rows) -> Values:
    """The means of "F" and details [draw, point, ...]. Of text, the first draw's is kept."""
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite marks a failure
        mean = {
            name: column[0] if column.dtype.kind == "U" else column.mean(axis=0, dtype=float)
            for name, column in draws.items()
        }
    G, H = (mean.get(name, mean["F"][:, :0]) for name in CONSTRAINTS)
    return Values(mean["F"], G, H, under(EXTRAS, mean))


def from_population(population: Population, signs: NDArray) -> Rows:
    X, F, violation = map(np.asarray, population)
    F = np.where(population.failed[..., None], np.nan, F * signs.astype(F.dtype))
    return {"X": X, "F": F, "violation": violation}


def to_population(rows: Rows, signs: NDArray) -> Population:
    """The inverse of `from_population`. One column of NaN stands for any number of objectives."""
    F, violation = rows["F"], rows["violation"]
    if F.shape[1] not in (1, len(signs)):
        raise ValueError(f"each point must have {len(signs)} objectives, got {F.shape[1]}")
    stand_in = np.where(np.isinf(violation), 0, unvalued(F)).astype(F.dtype)[:, None]
    minimised = np.where(np.isnan(F), stand_in, F * signs.astype(F.dtype))
    return Population(rows["X"], minimised, violation)  # type: ignore[arg-type]


def widened(F: NDArray, n_obj: int) -> NDArray:
    """Where every evaluation failed, F may have any number of columns, all NaN."""
    return F if F.shape[-1] == n_obj else np.repeat(F[..., :1], n_obj, axis=-1)


def failed(rows: Rows) -> NDArray:
    return np.isnan(rows["F"][..., 0])


def differing(old: Rows, new: Rows, *, compiled: bool) -> NDArray:
    """For each point, whether its objectives, violation or constraint values are others now.

    Compiled code rounds differently on other hardware. Ordinary Python should repeat itself.
    """
    differs, valued = failed(old) != failed(new), ~failed(old) & ~failed(new)
    eps, (roundings, share) = np.finfo(old["F"].dtype).eps, (64, 1e-4) if compiled else (4, 1e-9)
    for name in ("F", "violation", *CONSTRAINTS) if valued.any() else ():
        if name not in old or is_blank(old[name][valued]):
            continue
        if name not in new or old[name].shape != new[name].shape:
            return valued | differs
        then, now = (
            table[name][valued].reshape(valued.sum(), -1).astype(float) for table in (old, new)
        )
        then, now = (np.where(np.abs(a) >= 1e30, -1, a) for a in (then, now))  # penalties
        spread = np.ptp(np.nan_to_num(then), axis=0)
        allowed = roundings * eps * np.abs(then) + share * np.nan_to_num(spread)
        differs[valued] |= (~(np.abs(now - then) <= allowed) & ~np.isnan(then)).any(axis=1)
    return differs


def ranks(F: NDArray, violation: NDArray) -> NDArray:
    """Less is better: feasible rows by their fronts in minimised F, then the rest by violation."""
    rank, feasible = len(F) + np.unique(violation, return_inverse=True)[1], violation <= 0
    if feasible.any():
        rank[feasible] = moocore.pareto_rank(F[feasible].astype(float))
    return rank


def best(F: NDArray, violation: NDArray, size: int) -> NDArray:
    """At most `size` rows by minimised F: whole fronts, and an even sample of the last one."""
    if len(F) <= size:
        return np.arange(len(F))
    F = np.nan_to_num(F.astype(float), nan=np.finfo(float).max)
    rank = ranks(F, violation)
    order = np.lexsort((F[:, 0], rank))
    cut = rank[order[size - 1]]
    kept, last = order[rank[order] < cut], order[rank[order] == cut]
    spaced = np.linspace(0, len(last) - 1, size - len(kept)).round().astype(int)
    return np.concatenate([kept, last[spaced]])


def count(rows: Rows) -> int:
    return len(next(iter(rows.values()), ()))


def as_members(rows: Rows) -> Rows:
    """Only the columns that a result's members have."""
    return {name: rows[name] for name in MEMBER_COLUMNS if name in rows} | details(rows)


def by_number(rows: Rows) -> dict[int, Rows]:
    """Columns named "0/a", "0/b", "1/a" and so on, as a table for each number."""
    tables: dict[int, Rows] = {}
    for name, column in rows.items():
        number, _, rest = name.partition("/")
        tables.setdefault(int(number), {})[rest] = column
    return tables


def details(rows: Rows) -> Rows:
    return {name: rows[name] for name in sorted(rows) if name.startswith((*CONSTRAINTS, EXTRAS))}


def numeric(rows: Rows) -> Rows:
    return {name: column for name, column in rows.items() if column.dtype.kind != "U"}


def under(prefix: str, rows: dict[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): a for name, a in rows.items() if name.startswith(prefix)}


def prefixed(prefix: str, rows: Rows) -> Rows:
    return {prefix + name: column for name, column in rows.items()}


def picked(rows: Rows, at: Any) -> Rows:
    return {name: column[at] for name, column in rows.items()}


def stacked(blocks: Sequence[Rows]) -> Rows:
    """`joined` along a new first axis."""
    return joined([{name: np.asarray(a)[None] for name, a in block.items()} for block in blocks])


def joined(blocks: Sequence[Rows]) -> Rows:
    """One block after another. What a block lacks, as a failed call does, is NaN or empty text."""
    blocks = [block for block in blocks if count(block)] or [block for block in blocks if block][:1]
    lengths = list(map(count, blocks))
    names = dict.fromkeys(name for block in blocks for name in block)
    return {name: _column(name, [block.get(name) for block in blocks], lengths) for name in names}


def form(column: NDArray) -> Form:
    """What must stay the same from point to point: a value's shape, and whether it is text."""
    return column.shape[1:], column.dtype.kind == "U"


def is_blank(column: NDArray) -> bool:
    return column.dtype.kind == "f" and bool(np.isnan(column).all())


def is_lone(column: NDArray) -> bool:
    """Whether each row is one NaN or infinity, which stands for any number of them."""
    return column.dtype.kind == "f" and column[:1].size == 1 and not np.isfinite(column).any()


def changed_form(name: str, *forms: Form) -> ValueError:
    told = " and ".join(
        f"{'text' if text else 'numbers'} of shape {shape}" for shape, text in forms
    )
    name = "the objectives" if name == "F" else name.replace(EXTRAS, "the extra ", 1)
    return ValueError(f"{name} must have the same shape and type for every point, got {told}")


def _column(name: str, parts: list[NDArray | None], lengths: list[int]) -> NDArray:
    present = [part for part in parts if part is not None]
    if len(present) == len(parts) and len(set(map(form, present))) == 1:
        return np.concatenate(present)
    filled = [part for part in present if not (is_blank(part) or is_lone(part))]
    if len(forms := dict.fromkeys(map(form, filled))) > 1:
        raise changed_form(name, *forms)
    like = filled[0] if filled else max(present, key=form)
    kind = like.dtype.kind
    blank = "" if kind == "U" else like.dtype.type(np.nan) if kind == "f" else np.nan

    def fitted(part: NDArray | None, length: int) -> NDArray:
        if part is not None and form(part) == form(like):
            return part
        if part is not None and kind == "f" and is_lone(part):
            return np.repeat(part.ravel(), like[0].size).reshape(length, *like.shape[1:])
        return np.full((length, *like.shape[1:]), blank) if length else like[:0]

    return np.concatenate(list(map(fitted, parts, lengths)))
