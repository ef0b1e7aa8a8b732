"""Evaluated solutions, and the rules for constraints and failures that every algorithm shares."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas._backend.arrays import count_true, take, when_cheap
from jaxsas._backend.forms import using
from jaxsas._backend.keys import smallest
from jaxsas.core import shapes
from jaxsas.core.precision import in_given_precision


def unvalued(F: Any) -> Any:
    """The tiny number that fills F for a member with a known violation but no objectives.

    It serves as zero in arithmetic, and lets `Population.failed` tell such a member from others.
    """
    return np.finfo(F.dtype).tiny


def violation_of(F: Any, G: Any, xp: Any) -> Any:
    """Each row's violation as `Population` defines it. `xp` is NumPy or `jax.numpy`."""
    worst = np.finfo(F.dtype).max
    total = xp.minimum(xp.where(xp.isnan(G), worst, xp.maximum(G, 0)).sum(axis=1), worst)
    known = xp.isfinite(F).all(axis=1) | ((total > 0) & (total < worst))
    return xp.where(known, total, np.inf)


class Population(NamedTuple):
    """Solutions with minimised objectives.

    `violation` is 0 for a feasible member and positive for an infeasible one. Where the objectives
    are not finite it is infinite, unless a constraint is broken by a known amount, which then
    leads the search. `F` is always finite; a member without objectives holds zeros or nearly so.
    """

    X: Array  # [member, variable]
    F: Array  # [member, objective]
    violation: Array  # [member]

    @classmethod
    @in_given_precision
    def from_values(cls, X: Array, F: Array, G: Array | None = None) -> Population:
        """From raw objective values and constraint values `G` that are feasible at <= 0."""
        F, G = shapes.floats("F", F), None if G is None else shapes.floats("G", G)
        violation = violation_of(F, jnp.zeros((len(X), 0), F.dtype) if G is None else G, jnp)
        stand_in = jnp.where(violation < jnp.inf, unvalued(F), 0)[:, None]
        return cls(X, jnp.where(jnp.isfinite(F).all(axis=1)[:, None], F, stand_in), violation)

    @property
    def feasible(self) -> Array:
        """Whether each member's violation is zero."""
        return self.violation == 0

    @property
    def failed(self) -> Array:
        """Whether each member's objectives were NaN or infinite."""
        blank = (unvalued(self.F) == self.F).all(axis=-1) & (self.violation > 0)
        return blank | (self.violation == np.inf)

    @in_given_precision
    def pick(self, index: Array) -> Population:
        """The members at these indices."""
        return jax.tree.map(lambda array: take(array, index), self)

    @in_given_precision
    def join(self, other: Population) -> Population:
        """These members, followed by the other's."""
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), self, other)

    def failing(self, mask: Array) -> Population:
        """With the marked members failed, whatever values they have."""
        F = jnp.where(mask[..., None], 0, self.F)
        return Population(self.X, F, jnp.where(mask, jnp.inf, self.violation))

    @in_given_precision
    def overwrite(self, mask: Array, other: Population) -> Population:
        """Members of `other` where the mask is set. One member serves for all."""
        rows = mask[:, None]
        return Population(
            jnp.where(rows, other.X, self.X),
            jnp.where(rows, other.F, self.F),
            jnp.where(mask, other.violation, self.violation),
        )


def contenders(violation: Array, count: int, kernels: str | None = None) -> tuple[Array, Array]:
    """Feasible first, then least violation: who may compete for `count` places.

    This is the rule of Deb (2000) for a whole population.

    Returns:
        A mask, and whether there is a contest. There is one among the feasible if they can fill
        the places. Otherwise the mask holds exactly the `count` least violating.

    >>> contenders(jnp.array([0.0, 3.0, 1.0]), 2)[0].tolist()
    [True, False, True]
    """
    feasible = violation == 0
    contest = count_true(feasible) >= count
    everyone = jnp.ones_like(feasible)
    with using(kernels):
        mask = when_cheap(~contest, lambda _: smallest(violation, everyone, count), feasible)
    return mask, contest


def origin(ideal: Array) -> Array:
    """Where to measure from. Until something is feasible only violation counts, so anywhere."""
    return jnp.where(jnp.isfinite(ideal), ideal, 0)
