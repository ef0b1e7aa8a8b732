"""Variation for points that mix several kinds of variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas.core import settings
from jaxsas.core.draws import Draws, row_hashes
from jaxsas.core.precision import in_given_precision
from jaxsas.core.space import CHOICES, NUMBERS, PERMUTATION, SIMPLEX, Space
from jaxsas.operators.discrete import (
    Flip,
    FlipByDensity,
    Inversion,
    OrderCrossover,
    UniformCrossover,
)
from jaxsas.operators.renewal import nudge, repeats
from jaxsas.operators.variation import (
    SBX,
    Chain,
    PolynomialMutation,
    Variation,
    check_variation,
    checked_children,
)

KINDS = ("numbers", "choices", "permutations")


@dataclass(frozen=True)
class ByKind(Variation):
    """An operator for each kind of variable, all breeding from the same parents.

    Every algorithm makes its children this way unless the variables are plain real numbers. A
    kind that is left out keeps the algorithm's own operator.

    By default a kind's rate of mutation is 1 over its number of variables, and at most 0.2 for
    choices. For bits it rises with a member's density, to three times as much where half are set.

    Args:
        numbers: For `Real`, `Integer`, `Simplex` and an ordered `Choice`. It sees a plain box,
            with logarithms for a log scale and counts for steps. Its children are rounded, shares
            are rescaled, and linear constraints are restored.
        choices: For any other `Choice`, `Binary`, and integers of `integer=` with two values.
        permutations: For each `Permutation` in turn.
        renew: Change one discrete variable of a child that repeats a parent or another child.

    >>> ByKind(permutations=Chain(OrderCrossover(), Inversion())).permutations
    Chain(OrderCrossover(rate=1.0), Inversion(rate=1.0, insertion=0.0, swap=0.0))
    """

    numbers: Variation | None = settings.part(check_variation)
    choices: Variation | None = settings.part(check_variation)
    permutations: Variation | None = settings.part(check_variation)
    renew: bool = settings.switch(True)

    @in_given_precision
    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        return self._children(key, parents, space, siblings=False)

    @in_given_precision
    def siblings(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        return self._children(key, parents, space, siblings=True)

    def with_defaults(self, **operators: Variation) -> ByKind:
        """A copy with these operators for the kinds that have none yet."""
        unset = {
            kind: operator for kind, operator in operators.items() if getattr(self, kind) is None
        }
        return settings.with_values(self, unset)

    def _children(
        self, key: Array, parents: Sequence[Array], space: Space, *, siblings: bool
    ) -> Array:
        parents = self._parents(parents, max(len(parents), 1), space)
        complete = self.with_defaults(**default_operators(space))
        groups, box, parts = _groups(space), space.box(), []
        coordinates = [space.coordinates(X) for X in parents]
        for at, (kind, columns) in enumerate(groups):
            operator, rows = getattr(complete, kind), [_pick(U, columns) for U in coordinates]
            subspace = Space(*(None if row is None else _pick(row, columns) for row in box[:3]))  # type: ignore[arg-type]
            # Kinds draw under names of their own, but two permutations would move in step.
            group_key = jax.random.fold_in(key, at) if at and groups[at - 1][0] == kind else key
            children = (operator.siblings if siblings else operator)(group_key, rows, subspace)
            parts.append(checked_children(operator, children, rows[0]))
        order = np.argsort(np.concatenate([columns for _, columns in groups]))
        U = _pick(jnp.concatenate(parts, axis=1), order)
        # The way to coordinates and back is not exact, and a copy must stay a copy.
        X = jnp.where(coordinates[0] == U, parents[0], space.from_coordinates(U))
        if self.renew and space.kinds is not None and space.whole() is not None:
            X = space.snap(X, permutations=False)
            known = jnp.concatenate([row_hashes(parent) for parent in parents[:2]])
            repeated = repeats(row_hashes(X), known)
            X = nudge(Draws.named(key, "renewal"), X, space, repeated)
        return space.snap(X, permutations=False)


def default_operators(space: Space, flip_rate: float | None = None) -> dict[str, Variation]:
    flip = Flip if space.kinds is None or space.kinds.bits is None else FlipByDensity
    return {
        "numbers": Chain(SBX(), PolynomialMutation()),
        "choices": Chain(UniformCrossover(), flip(rate=flip_rate)),
        # With every child rearranged, little that crossover finds would survive.
        "permutations": Chain(OrderCrossover(), Inversion(rate=0.3, insertion=0.25, swap=0.25)),
    }


def suited_to(space: Space, given: Variation | None, defaults: dict[str, Variation]) -> Variation:
    """The given operator for the kinds that it suits, and the defaults for the other kinds."""
    present = list(dict.fromkeys(kind for kind, _ in _groups(space)))
    if given is not None and given.suits is not None:
        suited = [kind for kind in present if kind in given.suits]
        if not suited:
            meant = " and ".join(given.suits) or "no one kind"
            raise ValueError(
                f"variation suits {meant}, but the variables are {' and '.join(present)}; give "
                f"each kind its own operator, as in ByKind({present[0]}=...)"
            )
        given = given if space.kinds is None else ByKind(**dict.fromkeys(suited, given))  # type: ignore[arg-type]
    if given is None:
        given = defaults["numbers"] if space.kinds is None else ByKind()
    return given.with_defaults(**defaults) if isinstance(given, ByKind) else given


def _groups(space: Space) -> list[tuple[str, np.ndarray]]:
    """The columns that each call of an operator gets."""
    if space.kinds is None:
        return [("numbers", np.arange(space.lower.shape[1]))]
    groups = [
        ("numbers", space.kinds.columns(NUMBERS, SIMPLEX)),
        ("choices", space.kinds.columns(CHOICES)),
        *(
            ("permutations", np.arange(a, b))
            for kind, a, b in space.kinds.blocks
            if kind == PERMUTATION
        ),
    ]
    return [group for group in groups if len(group[1])]


def _pick(X: Array, columns: np.ndarray) -> Array:
    """`X[:, columns]`, as a slice where the columns are adjacent, since a slice costs nothing."""
    if (np.diff(columns) == 1).all():
        return X[:, columns[0] : columns[-1] + 1]
    return X[:, columns]
