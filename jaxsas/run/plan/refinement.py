"""Gradient refinement: any optax optimizer descends each member's smoothed subproblem."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from jax import Array, lax

from jaxsas._backend.arrays import count_true
from jaxsas.core import checks
from jaxsas.core.population import Population, origin
from jaxsas.core.space import Space
from jaxsas.operators.normalization import ideal_point, objective_scale
from jaxsas.problems.problem import Problem

LEAST_WEIGHT = 0.02  # keeps the subproblems near an axis from being ill-conditioned
SHRINK, REGROW = 0.5, 1.25  # of a member's step, after a rejection and after a success


class _Descent(NamedTuple):
    members: Population
    ideal: Array
    gradient: Array
    trial: Array
    optimizer_state: Any
    stride: Array
    failures: Array


@dataclass(frozen=True)
class Refinement:
    """Settings for `minimize(refinement=...)` and `refine`.

    Each member descends a smoothed Tchebycheff function along its own direction from the ideal
    point; an infeasible member descends its violation. A step that makes that worse, raises the
    violation or meets a non-finite gradient is rejected, and the next one is shorter.

    Discrete and fixed variables stay put, a log scale is followed in its logarithm, and shares keep
    their sum. A line search would make evaluations that are not counted, so use `optax.lbfgs(rate,
    linesearch=None)`. An algorithm whose batch is not `pop_size` can only be refined afterwards. A
    stochastic problem cannot be refined, and a refined run keeps no evaluations. A run ends when
    its next refinement would exceed the budget.

    Args:
        optimizer: An optax optimizer. It sees variables scaled to [0, 1], one member at a time.
        steps: Steps per refinement. Each member takes `steps + 1` gradients.
        every: During a run, every so many generations refine instead of breeding.
        gradient_cost: Evaluations charged for one gradient, which includes the value.
        smoothing: The temperature of the soft maximum, as a share of the front's extent.
    """

    optimizer: Any
    steps: int = 20
    every: int = 10
    gradient_cost: int = 3
    smoothing: float = 0.02

    def __post_init__(self) -> None:
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(
                "optimizer must be an optax optimizer such as optax.adam(0.01), "
                f"got {self.optimizer!r}"
            )
        for name in ("steps", "every", "gradient_cost"):
            object.__setattr__(self, name, checks.whole(name, getattr(self, name), 1))
        object.__setattr__(self, "smoothing", checks.real("smoothing", self.smoothing, 1e-6))

    def gradients(self, pop_size: int) -> int:
        return (self.steps + 1) * pop_size

    def numbers_held(self, n_var: int) -> int:
        """For each member: the optimizer's state, old and new, and the gradients."""
        x = jax.ShapeDtypeStruct((n_var,), np.float32)
        held = jax.tree.leaves(jax.eval_shape(self.optimizer.init, x))
        return 2 * sum(leaf.size for leaf in held) + 8 * n_var

    def describe(self) -> list[Any]:
        """For a reader of files. An optimizer has no name, so its first steps stand for it."""
        x, moves = jnp.full(1, 0.5, jnp.float32), []
        state = self.optimizer.init(x)
        for slope in (1.0, -0.5, 0.25):
            move, state = self._update(jnp.full_like(x, slope), state, x, x[0])
            moves.append(f"{float(move[0]):.3g}")
        return [moves, self.steps, self.every, self.gradient_cost, self.smoothing]

    def trajectory(self) -> str:
        """A digest of all the steps of one refinement, on gradients of many sizes."""

        def step(carry: tuple[Array, Any], slope: Array) -> tuple[tuple[Array, Any], Array]:
            x, state = carry
            move, state = self._update(slope, state, x, x.sum())
            return (jnp.clip(x + move, 0, 1), state), move

        def moves(slopes: Array) -> Array:
            x = jnp.full(slopes.shape[1], 0.5)
            return lax.scan(step, (x, self.optimizer.init(x)), slopes)[1]

        waves = np.cos(np.arange(self.steps + 1)[:, None] + np.arange(3))
        with jax.enable_x64(True):
            found = jax.jit(jax.vmap(moves))(np.logspace(-6, 6, 5)[:, None, None] * waves)
            text = " ".join(f"{move:.4g}" for move in np.asarray(found).ravel())
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def check(self, problem: Problem) -> None:
        if not problem.traceable:
            raise ValueError("refinement needs gradients, so the problem must be traceable by JAX")
        if problem.stochastic:
            raise ValueError(
                "refinement compares values between steps, so the problem must not be stochastic; "
                "refine one that averages over fixed keys"
            )
        x = jax.ShapeDtypeStruct((problem.n_var,), np.float32)
        try:
            jax.eval_shape(lambda x: self._update(x, self.optimizer.init(x), x, x[0]), x)
        except TypeError as error:
            raise TypeError(
                "optimizer must step from values and gradients alone, so that every evaluation is "
                f"counted; for L-BFGS use optax.lbfgs(rate, linesearch=None). It said: {error}"
            ) from None

    def descend(
        self, evaluate: Callable[[Array], Population], space: Space, members: Population
    ) -> tuple[Population, Array]:
        """The refined members, and the number of failed evaluations."""
        box, whole = space.box(), space.whole()
        width = box.upper - box.lower
        movable = width > 0 if whole is None else (width > 0) & ~whole
        ideal = ideal_point(members)
        scale = objective_scale(members, ideal)
        direction = jnp.maximum(members.F - origin(ideal)[None], 0) / scale[None]
        share = direction / jnp.maximum(direction.sum(axis=1, keepdims=True), 1e-30)
        weights = jnp.maximum(share, LEAST_WEIGHT / len(scale))

        def position(X: Array) -> Array:
            return (space.coordinates(X) - box.lower) / jnp.where(movable, width, 1)

        def step(_: Array, descent: _Descent) -> _Descent:
            old = descent.members

            def merit(population: Population) -> Array:
                terms = (population.F - origin(descent.ideal)[None]) / (scale[None] * weights)
                smooth = self.smoothing * jax.nn.logsumexp(terms / self.smoothing, axis=1)
                return jnp.where(population.feasible, smooth, population.violation)

            def total(X: Array) -> tuple[Array, Population]:
                population = evaluate(X)
                return merit(population).sum(), population  # members are independent

            slope, new = jax.grad(total, has_aux=True)(descent.trial)
            if space.kinds is not None and space.kinds.log is not None:
                slope = jnp.where(space.kinds.log, slope * descent.trial, slope)
            slope = jnp.where(movable, slope * width, 0)
            no_worse = jnp.where(
                new.feasible & old.feasible,
                merit(new) <= merit(old),
                new.violation <= old.violation,
            )
            unmoved = (new.X == old.X).all(axis=1)  # the first gradient is taken where it stands
            accepted = (no_worse | unmoved) & jnp.isfinite(slope).all(axis=1) & ~new.failed
            members = old.overwrite(accepted & ~unmoved, new)
            gradient = jnp.where(accepted[:, None], slope, descent.gradient)
            stride = jnp.minimum(descent.stride * jnp.where(accepted, REGROW, SHRINK), 1)
            move, state = jax.vmap(self._update)(
                gradient, descent.optimizer_state, position(members.X), merit(members)
            )
            move = jnp.where(movable & jnp.isfinite(move), move * stride[:, None] * width, 0)
            failures = descent.failures + count_true(new.failed)
            trial = space.from_coordinates(space.coordinates(members.X) + move.astype(width.dtype))
            trial = space.snap(
                trial if space.kinds is None else jnp.where(move == 0, members.X, trial)
            )
            return _Descent(
                members,
                ideal_point(members, descent.ideal),
                gradient,
                trial,
                state,
                stride,
                failures,
            )

        state = jax.vmap(self.optimizer.init)(position(members.X))
        stride = jnp.ones_like(members.violation)
        start = _Descent(
            members, ideal, jnp.zeros_like(members.X), members.X, state, stride, jnp.int32(0)
        )
        end = lax.fori_loop(0, self.steps + 1, step, start)
        return end.members, end.failures

    def _update(self, gradient: Array, state: Any, x: Array, value: Array) -> tuple[Array, Any]:
        import optax  # slow to import, and most runs use no gradients

        optimizer = optax.with_extra_args_support(self.optimizer)
        return optimizer.update(gradient, state, x, value=value, grad=gradient)


def with_front_kept(before: Population, after: Population) -> Population:
    """The refined members, except that one goes back if no member is then as good as it was.

    A step may trade one objective for another, and no selection follows to undo that. Going back
    can uncover another member's old place, so this repeats until the old front is covered.
    """
    worst, size = np.finfo(before.F.dtype).max, len(before.F)
    old, new = (np.where(p.violation[:, None] == 0, p.F, worst) for p in (before, after))
    restored = np.zeros(size, bool)
    while True:
        # An old row stays in this front only if no present row equals or dominates it.
        both = np.concatenate([np.where(restored[:, None], old, new), old])
        distinct, first = np.unique(both, axis=0, return_index=True)
        front = first[moocore.is_nondominated(distinct)]
        if not len(lost := front[front >= size] - size):
            return jax.tree.map(lambda a, b: np.where(restored, a.T, b.T).T, before, after)
        restored[lost] = True
