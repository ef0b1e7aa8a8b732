"""MOEA/D-SAS (Cai, Yang, Fan and Zhang, 2017), Algorithm 4."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas import operators as ops
from jaxsas._backend.lists.neighbors import walks_cells
from jaxsas._backend.lists.pool import Subproblems
from jaxsas._backend.sas import Fill
from jaxsas.algorithms.base import Traits, has_parameter
from jaxsas.algorithms.decomposed import Decomposed, DifferentialVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.core.draws import Draws
from jaxsas.core.population import origin
from jaxsas.operators import Population, settings
from jaxsas.operators.association import reassociate
from jaxsas.operators.selection import ASSOCIATIONS, survivors

USUAL_ALPHA = 10  # the fast path is compiled for L up to neighbors + this
MARKS = {"angle": "", "random": "(a)", "niche": "(n)"}  # of each fill, in the name


class SASState(NamedTuple):
    population: Population
    ideal: Array
    scale: Array
    cell: Array  # each member's nearest weight vector
    alpha: Array


@dataclass(frozen=True)
class MOEADSAS(DifferentialVariation, Decomposed):
    """Decomposition-based sorting and angle-based selection, as published.

    Each generation makes N children by DE and mutation. Every subproblem sorts the L solutions
    closest to it, fronts are filled position by position, and the last is thinned by angle.

    Args:
        neighbors: T. By default 20 for three objectives and 10 otherwise, as in the paper.
        association: "exact" takes the L solutions at the least angle; "cells" takes them from
            the nearest cells, which is faster.
        list_size: A fixed L. By default L = min(alpha + T, 2N). On a degenerate front, give 2N.
            With a short list, a subproblem far from the front lists only solutions that are far
            from it too, and keeps one of them alive for ever.
        penalty: That of PBI, by default 10. The paper uses PBI above three objectives, with a
            penalty of 3 for DTLZ3.
        fill: How the last front is thinned. "angle" is ABS, "random" the ablation SAS(a) and
            "niche" SAS(n). Or a function with the arguments and the result of `abs_select`,
            which also gets a random key if it has a parameter `key`.

    >>> MOEADSAS(pop_size=300, association="cells").size
    300
    """

    label = "MOEA/D-SAS"

    penalty: float = settings.rate(10.0)
    association: str = settings.option("exact", ASSOCIATIONS)
    list_size: int | None = settings.count(None, 1)
    fill: str | Callable[..., Array] = settings.option_or_function("angle", MARKS)

    @property
    def traits(self) -> Traits:
        # Ties in angle go to the parents, so without conflict the children reach no list.
        return super().traits._replace(needs_conflict=True)

    def init(self, setup: Setup, population: Population) -> SASState:
        ideal = ops.ideal_point(population)
        scale = self._scale(population, ideal)
        cell = ops.associate(ops.translate(population.F, ideal, scale), setup.subproblems)
        return SASState(population, ideal, scale, cell, jnp.int32(2 * self.size))

    def ask(self, setup: Setup, state: SASState, key: Array) -> Array:
        X, neighbors = state.population.X, self._neighbors(len(state.ideal))
        plus, minus = ops.cell_donors(key, state.cell, setup.subproblems, neighbors, self.locality)
        return self.vary(setup, key, (X, ops.take(X, plus), ops.take(X, minus)))

    def tell(self, setup: Setup, state: SASState, children: Population, key: Array) -> SASState:
        size, subproblems = self.size, setup.subproblems
        pool = state.population.join(children)
        ideal = ops.ideal_point(children, state.ideal)
        scale = self._rescaled(setup, state.scale, pool, ideal)
        f = ops.translate(pool.F, ideal, scale)
        moved = ((ideal != state.ideal) | (scale != state.scale)).any()
        cell = reassociate(f, subproblems, state.cell, moved)

        neighbors = self._neighbors(len(ideal))
        wanted = (
            state.alpha + neighbors if self.list_size is None else min(self.list_size, 2 * size)
        )
        by_cells = self.association == "cells"
        chosen, alpha = survivors(
            f,
            pool.violation,
            subproblems,
            jnp.minimum(jnp.int32(wanted), 2 * size),
            cell=cell if by_cells else None,
            decomposition=self.decomposition,
            penalty=self.penalty,
            usual_L=self.list_size or neighbors + USUAL_ALPHA,
            block_bytes=setup.block_bytes,
            fill=self._fill(key, pool.F / scale[None], ideal / scale, cell),
            by_front=by_cells,  # cells are read in index order, so the population's order matters
        )
        return SASState(pool.pick(chosen), ideal, scale, ops.take(cell, chosen), alpha)

    def diagnostics(self, state: SASState) -> dict[str, Array]:
        return {"alpha": state.alpha}

    @property
    def name(self) -> str:
        if callable(self.fill):
            return f"{self.label}({settings.name_of(self.fill)})"
        return self.label + MARKS[self.fill]

    def _fill(self, key: Array, F: Array, ideal: Array, cell: Array) -> Fill | None:
        size = self.size
        draws: Any = Draws.from_key(key)["fill"]
        if callable(function := self.fill):
            keyed = {"key": ops.fork(key, 0)} if has_parameter(function, "key") else {}

            def given(kept: Array, candidates: Array) -> Array:
                mask = function(F, origin(ideal), kept, candidates, size, **keyed)
                if jnp.shape(mask) != kept.shape or jnp.result_type(mask) != jnp.bool_:
                    raise ValueError(f"fill must return a mask of {len(kept)} booleans, got {mask}")
                return mask

            return given
        if self.fill == "random":
            return lambda kept, candidates: ops.fill_random(draws, kept, candidates, size)
        if self.fill == "niche":
            return lambda kept, candidates: ops.fill_niches(draws, cell, kept, candidates, size)
        return None

    def _default_neighbors(self, n_obj: int) -> int:
        return 20 if n_obj == 3 else 10

    def _places(self, n_obj: int) -> int:
        """The whole table settles ties between cells, so every device must have it."""
        whole = self.association == "cells" and walks_cells(self.size)
        return self.size if whole else self._neighbors(n_obj)

    def _subproblems(self, n_obj: int, dtype: np.dtype) -> Subproblems:
        subproblems = super()._subproblems(n_obj, dtype)
        if self.association != "cells" or not subproblems.lists_all:
            return subproblems
        # A lattice has many equal distances. On an irregular front the way that they are settled
        # moves IGD by up to a sixth, so it must not depend on the dtype of the run.
        weights = self._weight_vectors(n_obj)
        distances = sum((w[:, None] - w[None]) ** 2 for w in weights.T)
        return subproblems._replace(
            order=jnp.asarray(np.argsort(distances, 0, "stable"), jnp.int32)
        )
