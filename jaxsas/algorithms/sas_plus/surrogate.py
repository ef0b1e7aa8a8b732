"""A cheap model of the objectives and the violation: kernel ridge regression on recent points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from jaxsas.core.population import Population
from jaxsas.core.space import Space
from jaxsas.operators.normalization import extent

RIDGE, RELATIVE_RIDGE = 1e-4, 1e-5  # the second keeps the system definite in float32
CEILING = 4.0  # on warped values, so that a penalty such as 1e30 does not flatten the rest
INSIDE = -0.3  # what stands for the violation of a feasible point
SAME_POINT = 1e-6  # a squared distance, where the memory's mean squared radius is 1


class Prediction(NamedTuple):
    F: Array
    violation: Array  # warped, and negative inside the feasible region
    known: Array  # whether the point all but coincides with an evaluated one


class Surrogate(NamedTuple):
    center: Array
    spread: Array
    points: Array
    filled: Array
    coefficients: Array
    mean: Array
    least: Array
    unit: Array

    @classmethod
    def fit(cls, memory: Population, count: Array, space: Space) -> "Surrogate":
        """Fit to the first `count` rows. A failed point counts as the worst in everything."""
        filled = (jnp.arange(len(memory.X)) < count)[:, None]
        valued = filled & ~memory.failed[:, None]

        def mean(rows: Array) -> Array:
            return rows.mean(axis=0, keepdims=True, where=filled)

        box, U = space.box(), space.coordinates(memory.X)
        width = jnp.where(box.upper > box.lower, box.upper - box.lower, 1)
        center = mean(U)
        spread = width * (jnp.sqrt(mean(((U - center) / width) ** 2) * U.shape[1]) + 1e-6)
        points = (U - center) / spread

        values = jnp.concatenate([memory.F, memory.violation[:, None]], axis=1)
        least = jnp.where(valued, values, jnp.inf).min(axis=0, keepdims=True)
        excess = jnp.where(valued, values - least, 0)
        unit = _typical(jnp.where(excess <= extent(excess)[None], excess, 0))  # without penalties
        warped = jnp.minimum(jnp.log1p(excess / unit), CEILING)
        warped = jnp.where(valued, warped, jnp.maximum(warped.max(axis=0, keepdims=True), 1))

        # A step at the boundary of the feasible region shows the model where that lies.
        warped = warped.at[:, -1].set(jnp.where(memory.feasible, INSIDE, jnp.sqrt(warped[:, -1])))

        gram = jnp.where(filled & filled.T, _kernel(points, points)[0], 0)
        gram += jnp.diag(RIDGE + RELATIVE_RIDGE * jnp.diag(gram))
        coefficients = cho_solve(cho_factor(gram), jnp.where(filled, warped - mean(warped), 0))
        return cls(center, spread, points, filled.T, coefficients, mean(warped), least, unit)

    def predict(self, X: Array, space: Space) -> Prediction:
        similarity, squared = _kernel(
            (space.coordinates(X) - self.center) / self.spread, self.points
        )
        warped = jnp.matmul(similarity, self.coefficients, precision="highest") + self.mean
        values = self.least + jnp.expm1(warped) * self.unit
        known = (self.filled & (squared < SAME_POINT)).any(axis=1)
        return Prediction(values[:, :-1], warped[:, -1], known)


def _typical(excess: Array) -> Array:
    """The median of each column's positive values, or 1 if it has none."""
    count = (excess > 0).sum(axis=0, keepdims=True)
    median = jnp.take_along_axis(-jnp.sort(-excess, axis=0), count // 2, axis=0)
    return jnp.where(count > 0, median, 1)


def _kernel(A: Array, B: Array) -> tuple[Array, Array]:
    """A Matérn term for local detail plus a quadratic one for the trend, and squared distances."""
    inner = jnp.matmul(A, B.T, precision="highest")
    squared = (A * A).sum(axis=1)[:, None] + (B * B).sum(axis=1)[None] - 2 * inner
    distance = jnp.sqrt(jnp.maximum(squared, 0))
    return (1 + distance) * jnp.exp(-distance) + (1 + inner) ** 2, squared
