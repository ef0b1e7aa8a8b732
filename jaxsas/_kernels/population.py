"""Evaluated solutions, and the rules for constraints and failures that every algorithm shares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas._kernels.loops import when
from jaxsas._kernels.ordering import count_true, magnitude_key, smallest, take


def unvalued(F: Any) -> Any:
    """What marks the objectives of an infeasible member as unknown: the least normal number."""
    return np.finfo(F.dtype).tiny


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
    def from_values(cls, X: Array, F: Array, G: Array | None = None) -> "Population":
        """From raw objective values and constraint values `G` that are feasible at <= 0."""
        violation = jnp.zeros(len(X), F.dtype)
        if G is not None and G.shape[1]:
            worst = jnp.finfo(F.dtype).max
            excess = jnp.where(jnp.isnan(G), worst, jnp.maximum(G, 0))
            violation = jnp.minimum(excess.sum(axis=1), worst)
        finite = jnp.isfinite(F).all(axis=1)
        measured = (violation > 0) & (violation < jnp.finfo(F.dtype).max)
        stand_in = jnp.where(measured, unvalued(F), 0)[:, None]
        return cls(
            X,
            jnp.where(finite[:, None], F, stand_in),
            jnp.where(finite | measured, violation, jnp.inf),
        )

    @property
    def feasible(self) -> Array:
        """Whether each member's violation is zero."""
        return self.violation == 0

    @property
    def failed(self) -> Array:
        """Whether each member's objectives were NaN or infinite."""
        blank = (unvalued(self.F) == self.F).all(axis=-1) & (self.violation > 0)
        return blank | (self.violation == np.inf)

    def pick(self, index: Array) -> "Population":
        """The members at these indices."""
        return jax.tree.map(lambda array: take(array, index), self)

    def join(self, other: "Population") -> "Population":
        """These members, followed by the other's."""
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), self, other)

    def overwrite(self, mask: Array, other: "Population") -> "Population":
        """Members of `other` where the mask is set. One member serves for all."""
        rows = mask[:, None]
        return Population(
            jnp.where(rows, other.X, self.X),
            jnp.where(rows, other.F, self.F),
            jnp.where(mask, other.violation, self.violation),
        )


def contenders(violation: Array, count: int, kernels: str = "cpu") -> tuple[Array, Array]:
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
    mask = when(
        ~contest, lambda _: smallest(magnitude_key(violation), everyone, count), feasible, kernels
    )
    return mask, contest


def origin(ideal: Array) -> Array:
    """Where to measure from. Until something is feasible only violation counts, so anywhere."""
    return jnp.where(jnp.isfinite(ideal), ideal, 0)


def translate(F: Array, ideal: Array, scale: Array | None = None) -> Array:
    """Objectives as columns [objective, member], measured from the ideal point. Always finite."""
    columns = F.T - origin(ideal)[:, None]
    if scale is not None:
        columns = columns / scale[:, None]
    limit = jnp.finfo(F.dtype).max / 1024  # room for sums over objectives
    return jax.lax.optimization_barrier(jnp.clip(columns, -limit, limit))
