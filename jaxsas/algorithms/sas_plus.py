"""SASPlus: MOEA/D-SAS with an archive, normalisation, and adaptive variation and effort."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsas.algorithms import settings
from jaxsas.algorithms.base import Setup
from jaxsas.algorithms.decomposed import Decomposed
from jaxsas.parts import portfolio
from jaxsas.parts.allocation import cell_gains, child_gains, favoured_members
from jaxsas.parts.decomposition import DECOMPOSITIONS, coefficients_of, scalarize
from jaxsas.parts.geometry import nearest, unit_vectors
from jaxsas.parts.loops import when
from jaxsas.parts.mating import cell_donors
from jaxsas.parts.normalization import drifted_scale, spread
from jaxsas.parts.ordering import compact, count_true, mark, take
from jaxsas.parts.population import Population, lowest, translate
from jaxsas.parts.randomness import Draws
from jaxsas.parts.variation import differential, jump, simulated_binary
from jaxsas.selection.archive import archive_survivors
from jaxsas.selection.contest import Contest
from jaxsas.selection.dbs import cells_to_list, list_capacity
from jaxsas.selection.sas import survivors

EXTRA_LIST_PLACES = 4  # L = neighbors + this, from the first generation on
RESCALE_PERIOD = 10  # generations; between rescalings, members keep their cells
UTILITY_RATE = 0.03
UTILITY_MARGIN = 0.015  # without it, cells on the boundary show huge gains and take all the effort
UNARCHIVED_GAIN = 0.1  # what progress counts for when it does not reach the archive
SBX_INDEX = 20.0
MUTATED_SHARE = 0.5
CONTRACTION_START = 300  # generations; any earlier, populations collapse before they have spread

# Per operator: local DE, global DE, sparse DE and SBX.
LEAST_DE_SCALE = (0.3, 0.25, 0.25, 0)
DE_SCALE_RANGE = (0.5, 0.6, 0.7, 0)
CROSSOVER_RATE = (1, 1, 0.05, 1)


class PlusState(NamedTuple):
    population: Population  # selected by SAS; it keeps dominated explorers in hard regions
    archive: Population
    archive_full: Array  # whether more than N nondominated solutions competed for it
    cells: Array  # [2, N], of the population and of the archive
    ideal: Array
    scale: Array
    credit: Array  # per operator
    utility: Array  # per cell
    alpha: Array
    generation: Array


class Plan(NamedTuple):
    """One generation's parents and their cells, and each child's base and operator."""

    X: Array
    F: Array
    cell: Array
    bases: Array
    operators: Array


@dataclass(frozen=True)
class SASPlus(Decomposed):
    """The default: MOEA/D-SAS with an archive, normalisation and adaptive variation.

    It is meant to need no tuning. The settings after `normalize` exist for ablations.

    Args:
        neighbors: By default 15 for two objectives and 20 otherwise.
        decomposition: By default Tchebycheff up to three objectives, and PBI above.
        locality: How often sparse DE and SBX, or DE without the mix, mate in the neighbourhood.
        archive: Keep, breed from and report N nondominated solutions beside the population.
        mix: Use four operators. False uses DE alone.
        focus: The share of children that go to the cells that are improving most.
        contraction: The share of local DE steps that lead towards a neighbour, late in a run.
        jump_rate: The share of children with one variable drawn afresh.
        trade_off: A gain of less than this share of a loss does not keep a point in the archive.
        margin: How far the archive's weights are drawn in from the boundary.
    """

    label = "SASPlus"
    populations_held = 24

    decomposition: str = settings.option(None, DECOMPOSITIONS)
    locality: float = settings.probability(0.8)
    normalize: bool = settings.switch(True)
    archive: bool = settings.switch(True)
    mix: bool = settings.switch(True)
    focus: float = settings.probability(0.6)
    contraction: float = settings.probability(0.3)
    jump_rate: float = settings.probability(0.03)
    trade_off: float = settings.rate(0.0005, 0.0, 1.0)
    margin: float = settings.rate(0.002, 0.0, 1.0)

    def init(self, setup: Setup, population: Population) -> PlusState:
        ideal = lowest(population)
        scale = spread(population) if self.normalize else jnp.ones_like(ideal)
        cell = nearest(
            unit_vectors(translate(population.F, ideal, scale)), setup.subproblems.directions
        )
        utility, zero = jnp.zeros_like(population.violation), jnp.int32(0)
        cells, credit = jnp.stack([cell, cell]), portfolio.first_credit()
        return PlusState(
            population,
            population,
            jnp.bool_(False),
            cells,
            ideal,
            scale,
            credit,
            utility,
            zero,
            zero,
        )

    def ask(self, setup: Setup, state: PlusState, key: Array) -> Array:
        draws, space, size = Draws.from_key(key), setup.space, self.size
        parents, _, cell, bases, operators = self._plan(draws, state)

        def per_child(*values: Array | float) -> Array:
            return take(jnp.array(values, parents.dtype), operators)[:, None]

        local = self.locality
        locality = per_child(1 if self.mix else local, 0, local, local)[:, 0]
        neighbors = self._neighbors(len(state.ideal))
        plus, minus = cell_donors(
            draws["mating"], cell, setup.subproblems, neighbors, locality, bases
        )
        late_and_local = (state.generation >= CONTRACTION_START) & (operators == portfolio.LOCAL_DE)
        contracting = late_and_local & draws["contracting"].chance((size,), self.contraction)
        minus = lax.optimization_barrier(jnp.where(contracting, bases, minus))
        base, first, second = (take(parents, index) for index in (bases, plus, minus))

        dither = draws["scale"].uniform((size, 1), parents.dtype)
        scale = lax.optimization_barrier(
            per_child(*LEAST_DE_SCALE) + per_child(*DE_SCALE_RANGE) * dither
        )
        X = differential(draws["de"], base, first, second, scale, per_child(*CROSSOVER_RATE))
        crossed = simulated_binary(draws["sbx"], base, first, 1.0, SBX_INDEX)
        X = space.snap(jnp.where((operators == portfolio.SBX)[:, None], crossed, X))
        mutated = lax.optimization_barrier(draws["mutated"].chance((size, 1), MUTATED_SHARE))
        X = jnp.where(mutated, self._mutate(draws, X, space, bounded=False), X)
        return jump(draws["jump"], X, space, self.jump_rate)

    def tell(self, setup: Setup, state: PlusState, children: Population, key: Array) -> PlusState:
        size, subproblems, n_obj = self.size, setup.subproblems, len(state.ideal)
        decomposition, weights = self._decomposition(n_obj), subproblems.weights
        ideal = lowest(children, state.ideal)
        pool, offered = state.population.join(children), state.archive.join(children)
        f, offered_f = (translate(p.F, ideal, state.scale) for p in (pool, offered))
        unit = unit_vectors(f)

        def cells_of(columns: Array) -> Array:
            return nearest(columns, subproblems.directions)

        def drawn_in(margin: float) -> Array:
            return coefficients_of((1 - margin) * weights + margin / n_obj, decomposition)

        moved = (ideal != state.ideal).any() | (state.generation % RESCALE_PERIOD == 0)
        members = jnp.concatenate([f[:, :size], offered_f[:, :size]], axis=1)
        cells = when(moved, lambda _: cells_of(unit_vectors(members)).reshape(2, size), state.cells)
        born = cells_of(unit[:, size:])
        cell, offered_cell = (jnp.concatenate([own, born]) for own in cells)

        length = min(self._neighbors(n_obj) + EXTRA_LIST_PLACES, 2 * size)
        contest = Contest(subproblems, f, unit, cell, decomposition, self.penalty)
        chosen, alpha = survivors(
            contest, pool.violation, jnp.int32(length), list_capacity(length), setup.kernels
        )
        kept, front = archive_survivors(
            offered_f,
            offered.violation,
            offered_cell,
            subproblems.order[: self._neighbors(n_obj)],
            drawn_in(self.margin),
            decomposition,
            self.penalty,
            self.trade_off,
            setup.kernels,
        )
        archived = compact(kept, size)

        g = scalarize(f, take(drawn_in(UTILITY_MARGIN).T, cell).T, decomposition, self.penalty)
        survived = mark(chosen, jnp.ones(size, bool), 2 * size)[size:]
        gains = child_gains(jnp.where(pool.feasible, g, jnp.inf), cell, survived)
        X, F, _, bases, operators = self._plan(Draws.from_key(key), state)
        rewards = portfolio.rewards(
            gains, children.X - take(X, bases), children.F - take(F, bases), setup.space
        )
        gains = cell_gains(gains, born)
        gains = jnp.where(mark(born, (kept & front)[size:], size), gains, UNARCHIVED_GAIN * gains)

        generation, scale = state.generation + 1, state.scale
        if self.normalize:
            scale = jnp.where(
                generation % RESCALE_PERIOD == 0,
                drifted_scale(scale, offered_f, kept & front, size),
                scale,
            )
        return PlusState(
            pool.pick(chosen),
            offered.pick(archived),
            count_true(front) > size,
            jnp.stack([take(cell, chosen), take(offered_cell, archived)]),
            ideal,
            scale,
            portfolio.updated_credit(state.credit, operators, rewards),
            state.utility + UTILITY_RATE * (gains - state.utility),
            alpha,
            generation,
        )

    def population(self, setup: Setup, state: PlusState) -> Population:
        return state.archive if self.archive else state.population

    def diagnostics(self, state: PlusState) -> dict[str, Array]:
        return {"alpha": state.alpha}

    def _plan(self, draws: Draws, state: PlusState) -> Plan:
        """Until the archive is full it is a clump, and favouring the best would lose the rest."""
        from_archive = state.archive_full & (state.generation % 2 == 1) & self.archive
        X, F, cell = (
            jnp.where(from_archive, archived, member)
            for archived, member in (
                (state.archive.X, state.population.X),
                (state.archive.F, state.population.F),
                (state.cells[1], state.cells[0]),
            )
        )
        focus = jnp.where(state.archive_full, self.focus, 0)
        bases = favoured_members(draws["bases"], take(state.utility, cell), focus)
        operators = portfolio.choose_operators(draws["operators"], state.credit, self.size)
        if not self.mix:
            operators = jnp.full_like(operators, portfolio.LOCAL_DE)
        return Plan(X, F, cell, bases, operators)

    def _decomposition(self, n_obj: int) -> str:
        return self.decomposition or ("tchebycheff" if n_obj <= 3 else "pbi")

    def _default_neighbors(self, n_obj: int) -> int:
        return 15 if n_obj == 2 else 20

    def _places(self, n_obj: int, kernels: str) -> int:
        return max(cells_to_list(self.size) if kernels == "cpu" else 0, self._neighbors(n_obj))
