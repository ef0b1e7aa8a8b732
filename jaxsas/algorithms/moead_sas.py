"""MOEA/D-SAS (Cai, Yang, Fan and Zhang, 2017), Algorithm 4."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas import operators as ops
from jaxsas._backend.pool import Subproblems
from jaxsas._backend.sas import Fill
from jaxsas.algorithms.decomposed import Decomposed, DifferentialVariation
from jaxsas.algorithms.setup import Setup
from jaxsas.core.draws import Draws
from jaxsas.operators import Population, settings
from jaxsas.operators.association import reassociate
from jaxsas.operators.selection import ASSOCIATIONS, cells_to_list, survivors

USUAL_ALPHA = 10  # the fast path is compiled for L up to neighbors + this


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
        list_size: A fixed L. By default L = min(alpha + T, 2N).
        fill: "angle" is ABS; "random" is the ablation SAS(a) and "niche" is SAS(n).

    >>> MOEADSAS(pop_size=300, association="cells").size
    300
    """

    label = "MOEA/D-SAS"
    needs_conflict = True  # ties in angle go to the parents, so children reach no list

    penalty: float = settings.rate(10.0)
    association: str = settings.option("exact", ASSOCIATIONS)
    list_size: int | None = settings.count(None, 1)
    fill: str = settings.option("angle", ("angle", "random", "niche"))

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
        (cell,) = reassociate([f], subproblems, state.cell[None], moved)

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
            fill=self._fill(Draws.from_key(key)["fill"], cell),
            by_front=by_cells,  # cells are read in index order, so the population's order matters
        )
        return SASState(pool.pick(chosen), ideal, scale, ops.take(cell, chosen), alpha)

    def diagnostics(self, state: SASState) -> dict[str, Array]:
        return {"alpha": state.alpha}

    @property
    def name(self) -> str:
        return self.label + {"angle": "", "random": "(a)", "niche": "(n)"}[self.fill]

    def _fill(self, draws: Any, cell: Array) -> Fill | None:
        size = self.size
        if self.fill == "random":
            return lambda kept, candidates: ops.fill_random(draws, kept, candidates, size)
        if self.fill == "niche":
            return lambda kept, candidates: ops.fill_niches(draws, cell, kept, candidates, size)
        return None

    def _default_neighbors(self, n_obj: int) -> int:
        return 20 if n_obj == 3 else 10

    def _places(self, n_obj: int, kernels: str) -> int:
        walked = cells_to_list(self.size) if self.association == "cells" else 0
        return max(walked, self._neighbors(n_obj))

    def _subproblems(self, n_obj: int, dtype: np.dtype, kernels: str) -> Subproblems:
        subproblems = super()._subproblems(n_obj, dtype, kernels)
        if self.association != "cells" or not subproblems.lists_all:
            return subproblems
        # A lattice has many equal distances. On an irregular front the way that they are settled
        # moves IGD by up to a sixth, so it must not depend on the dtype of the run.
        weights = self._weight_vectors(n_obj)
        distances = sum((w[:, None] - w[None]) ** 2 for w in weights.T)
        return subproblems._replace(
            order=jnp.asarray(np.argsort(distances, 0, "stable"), jnp.int32)
        )
