"""Variation for choices, bits and permutations, and for points that mix several kinds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas._kernels import discrete
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.space import CHOICES, NUMBERS, PERMUTATION, SIMPLEX, Space
from jaxsas.operators import settings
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
class _Crossover(Variation):
    rate: float = settings.probability(1.0)

    def siblings(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        halves = zip(*(jnp.split(X, 2) for X in self._parents(parents, 2, space)), strict=True)
        return jnp.concatenate([self(key, pair, space) for pair in halves])  # the same draws


@dataclass(frozen=True)
class UniformCrossover(_Crossover):
    """Each variable comes from the base or from the mate, with equal chances (Syswerda, 1989).

    Args:
        rate: The share of pairs that are crossed. The others give a copy of the base.

    >>> UniformCrossover(rate=0.9)
    UniformCrossover(rate=0.9)
    """

    _names_its_draws = True
    suits = ("numbers", "choices")

    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        base, mate = self._parents(parents, 2, space)
        return discrete.uniform_crossover(Draws.named(key, "uniform"), base, mate, self.rate)


@dataclass(frozen=True)
class Flip(Variation):
    """A bit of the base flips, and a choice takes any other option with equal chances.

    Args:
        rate: The probability that a variable changes. By default 1 / n_var, but at most 0.2.

    >>> Flip(rate=0.01)
    Flip(rate=0.01)
    """

    _names_its_draws = True
    suits = ("choices",)

    rate: float | None = settings.probability(None)

    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        (X,), draws = self._parents(parents, 1, space), Draws.named(key, "flip")
        rate = min(1 / X.shape[1], 0.2) if self.rate is None else self.rate
        return discrete.flip(draws, X, space, rate)


@dataclass(frozen=True)
class OrderCrossover(_Crossover):
    """Order crossover of permutations, in its linear form (Falkenauer and Bouffouix, 1991).

    A random run of the base stays in place. The other entries fill the other places from left to
    right, in the order in which the mate has them.

    Args:
        rate: The share of pairs that are crossed. The others give a copy of the base.

    >>> OrderCrossover(rate=0.5)
    OrderCrossover(rate=0.5)
    """

    _names_its_draws = True
    suits = ("permutations",)

    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        base, mate = self._parents(parents, 2, space)
        return discrete.order_crossover(Draws.named(key, "order"), base, mate, self.rate)


@dataclass(frozen=True)
class Inversion(Variation):
    """A random run of the base permutation is reversed, which changes two legs of a tour.

    Args:
        rate: The share of children that are changed.
        insertion: The share of those in which one entry moves to another place instead, as suits
            a schedule.
        swap: The share of those in which two entries trade places instead, as suits an assignment.

    >>> Inversion(insertion=0.5)
    Inversion(rate=1.0, insertion=0.5, swap=0.0)
    """

    _names_its_draws = True
    suits = ("permutations",)

    rate: float = settings.probability(1.0)
    insertion: float = settings.probability(0.0)
    swap: float = settings.probability(0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        total = self.insertion + self.swap
        if isinstance(total, float) and total > 1 + 1e-9:
            raise ValueError(f"insertion and swap must sum to at most 1, got {total:g}")

    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        (X,), draws = self._parents(parents, 1, space), Draws.named(key, "inversion")
        u = draws["move"].uniform((len(X), 1))
        move = jnp.where(u > 1 - self.swap, discrete.SWAP, discrete.INVERSION)
        move = jnp.where(u < self.insertion, discrete.INSERTION, move)
        return discrete.rearrange(draws, X, draws["chosen"].chance((len(X), 1), self.rate), move)


@dataclass(frozen=True)
class ByKind(Variation):
    """An operator for each kind of variable, all breeding from the same parents.

    Every algorithm makes its children this way unless the variables are plain real numbers. A
    kind that is left out keeps the algorithm's own operator.

    Args:
        numbers: For `Real`, `Integer` and `Simplex`. It sees a plain box, with logarithms for a
            log scale and counts for steps. Its children are rounded, and shares are rescaled.
        choices: For `Choice` and `Binary`, and for integers of `integer=` that have two values.
        permutations: For each `Permutation` in turn.
        renew: Change one discrete variable of a child that repeats a parent or another child.

    >>> ByKind(permutations=Chain(OrderCrossover(), Inversion())).permutations
    Chain(OrderCrossover(rate=1.0), Inversion(rate=1.0, insertion=0.0, swap=0.0))
    """

    numbers: Variation | None = settings.part(check_variation)
    choices: Variation | None = settings.part(check_variation)
    permutations: Variation | None = settings.part(check_variation)
    renew: bool = settings.switch(True)

    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        return self._children(key, parents, space, siblings=False)

    def siblings(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        return self._children(key, parents, space, siblings=True)

    def with_defaults(self, **operators: Variation) -> "ByKind":
        unset = {kind: own for kind, own in operators.items() if getattr(self, kind) is None}
        return settings.with_values(self, unset)

    def _children(
        self, key: Array, parents: Sequence[Array], space: Space, *, siblings: bool
    ) -> Array:
        parents = self._parents(parents, max(len(parents), 1), space)
        complete = self.with_defaults(**default_operators())
        groups, box, parts = _groups(space), space.box(), []
        coordinates = [space.coordinates(X) for X in parents]
        for at, (kind, columns) in enumerate(groups):
            operator, rows = getattr(complete, kind), [_pick(U, columns) for U in coordinates]
            own = Space(*(None if row is None else _pick(row, columns) for row in box[:3]))  # type: ignore[arg-type]
            # Kinds draw under names of their own, but two permutations would move in step.
            own_key = jax.random.fold_in(key, at) if at and groups[at - 1][0] == kind else key
            children = (operator.siblings if siblings else operator)(own_key, rows, own)
            parts.append(checked_children(operator, children, rows[0]))
        order = np.argsort(np.concatenate([columns for _, columns in groups]))
        U = _pick(jnp.concatenate(parts, axis=1), order)
        # The way to coordinates and back is not exact, and a copy must stay a copy.
        X = jnp.where(coordinates[0] == U, parents[0], space.from_coordinates(U))
        if self.renew and space.kinds is not None and space.whole() is not None:
            X = space.snap(X, permutations=False)
            known = jnp.concatenate([discrete.row_hashes(own) for own in parents[:2]])
            repeated = discrete.repeats(discrete.row_hashes(X), known)
            X = discrete.nudge(Draws.named(key, "renewal"), X, space, repeated)
        return space.snap(X, permutations=False)


def default_operators(flip_rate: float | None = None) -> dict[str, Variation]:
    return {
        "numbers": Chain(SBX(), PolynomialMutation()),
        "choices": Chain(UniformCrossover(), Flip(rate=flip_rate)),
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


def _pick(X: Any, columns: np.ndarray) -> Array:
    """A slice costs nothing, so columns are gathered only where they are scattered."""
    if (np.diff(columns) == 1).all():
        return X[:, columns[0] : columns[-1] + 1]
    return X[:, columns]
