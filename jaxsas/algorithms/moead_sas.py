"""MOEA/D-SAS (Cai, Yang, Fan and Zhang, 2017), Algorithm 4."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas._kernels.contest import ASSOCIATIONS, Contest
from jaxsas._kernels.dbs import cells_to_list, list_capacity
from jaxsas._kernels.decomposition import Subproblems
from jaxsas._kernels.filling import FILLS, fill_niches, fill_random
from jaxsas._kernels.geometry import nearest, unit_vectors
from jaxsas._kernels.loops import when
from jaxsas._kernels.mating import cell_donors
from jaxsas._kernels.ordering import take
from jaxsas._kernels.population import Population, lowest, translate
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.sas import Fill, survivors
from jaxsas.algorithms import settings
from jaxsas.algorithms.base import Setup
from jaxsas.algorithms.decomposed import Decomposed, DifferentialVariation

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
    fill: str = settings.option("angle", FILLS)

    def init(self, setup: Setup, population: Population) -> SASState:
        ideal = lowest(population)
        scale = self._scale(population, ideal)
        unit = unit_vectors(translate(population.F, ideal, scale))
        cell = nearest(unit, setup.subproblems.directions)
        return SASState(population, ideal, scale, cell, jnp.int32(2 * self.size))

    def ask(self, setup: Setup, state: SASState, key: Array) -> Array:
        draws = Draws.from_key(key)
        neighbors = self._neighbors(len(state.ideal))
        donors = cell_donors(
            draws["mating"], state.cell, setup.subproblems, neighbors, self.locality
        )
        X = state.population.X
        return self._vary(draws, setup.space, X, take(X, donors[0]), take(X, donors[1]))

    def tell(self, setup: Setup, state: SASState, children: Population, key: Array) -> SASState:
        size, subproblems = self.size, setup.subproblems
        pool = state.population.join(children)
        ideal = lowest(children, state.ideal)
        scale = self._rescaled(setup, state.scale, pool, ideal)
        f = translate(pool.F, ideal, scale)
        unit = unit_vectors(f)

        # The parents keep their cells unless the frame of reference moved.
        moved = ((ideal != state.ideal) | (scale != state.scale)).any()
        parents = when(
            moved,
            lambda _: nearest(unit[:, :size], subproblems.directions),
            state.cell,
            setup.kernels,
        )
        cell = jnp.concatenate([parents, nearest(unit[:, size:], subproblems.directions)])

        by_cells = cell if self.association == "cells" else None
        contest = Contest(
            subproblems, f, unit, by_cells, self.decomposition, self.penalty, setup.block_bytes
        )
        neighbors = self._neighbors(len(ideal))
        wanted = (
            state.alpha + neighbors if self.list_size is None else min(self.list_size, 2 * size)
        )
        L = jnp.minimum(jnp.int32(wanted), 2 * size)
        capacity = list_capacity(self.list_size or neighbors + USUAL_ALPHA)
        fill = self._fill(Draws.from_key(key)["fill"], cell)
        # Cells are read in index order, so with them the order of the population matters.
        chosen, alpha = survivors(
            contest, pool.violation, L, capacity, setup.kernels, fill, by_front=by_cells is not None
        )
        return SASState(pool.pick(chosen), ideal, scale, take(cell, chosen), alpha)

    def diagnostics(self, state: SASState) -> dict[str, Array]:
        return {"alpha": state.alpha}

    @property
    def name(self) -> str:
        return self.label + {"angle": "", "random": "(a)", "niche": "(n)"}[self.fill]

    def _fill(self, draws: Draws, cell: Array) -> Fill | None:
        size = self.size
        if self.fill == "random":
            return lambda kept, candidates: fill_random(draws, kept, candidates, size)
        if self.fill == "niche":
            return lambda kept, candidates: fill_niches(draws, cell, size, kept, candidates, size)
        return None

    def _default_neighbors(self, n_obj: int) -> int:
        return 20 if n_obj == 3 else 10

    def _places(self, n_obj: int, kernels: str) -> int:
        walked = cells_to_list(self.size) if self.association == "cells" else 0
        return max(walked, self._neighbors(n_obj))

    def _subproblems(self, n_obj: int, dtype: np.dtype, kernels: str) -> Subproblems:
        subproblems = super()._subproblems(n_obj, dtype, kernels)
        if self.association != "cells" or len(subproblems.order) < self.size:
            return subproblems
        # A lattice has many equal distances. On an irregular front the way that they are settled
        # moves IGD by up to a sixth, so it must not depend on the dtype of the run.
        weights = self._weight_vectors(n_obj)
        distances = sum((w[:, None] - w[None]) ** 2 for w in weights.T)
        return subproblems._replace(
            order=jnp.asarray(np.argsort(distances, 0, "stable"), jnp.int32)
        )
