"""SASPlus: MOEA/D-SAS with an archive, normalisation, and adaptive variation and effort."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import NDArray

from jaxsas._kernels import archive as archiving
from jaxsas._kernels import portfolio
from jaxsas._kernels.allocation import cell_gains, child_gains, favoured_members
from jaxsas._kernels.contest import Contest
from jaxsas._kernels.dbs import cells_to_list, list_capacity
from jaxsas._kernels.decomposition import DECOMPOSITIONS, coefficients_of, scalarize
from jaxsas._kernels.geometry import nearest, unit_vectors
from jaxsas._kernels.loops import when
from jaxsas._kernels.mating import cell_donors
from jaxsas._kernels.normalization import drifted_scale, spread
from jaxsas._kernels.ordering import (
    compact,
    count_true,
    histogram,
    indices,
    inverse,
    magnitude_key,
    mark,
    ranks,
    take,
)
from jaxsas._kernels.outliers import (
    FENCE,
    FENCE_WITH_ROOM,
    SUPPORTED_REACH,
    SURFACE_REACH,
    proper_front,
    supported,
)
from jaxsas._kernels.population import Population, lowest, translate
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.sas import survivors
from jaxsas._kernels.variation import differential, jump, simulated_binary
from jaxsas._kernels.weights import weight_vectors
from jaxsas.algorithms import settings
from jaxsas.algorithms.base import Setup
from jaxsas.algorithms.decomposed import Decomposed

EXTRA_LIST_PLACES = 4  # L = neighbors + this, from the first generation on
RESCALE_PERIOD = 10  # generations; between rescalings, members keep their cells
UTILITY_RATE = 0.03
UTILITY_MARGIN = 0.015  # without it, cells on the boundary show huge gains and take all the effort
UNARCHIVED_GAIN = 0.1  # what progress counts for when it does not reach the archive
SBX_INDEX = 20.0
MUTATED_SHARE = 0.5
CROWDED_SHARE = 0.5  # of N, in one cell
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
    scale: Array  # the extent of the front, as far as it is known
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
    operators: Array  # NO_OPERATOR for a child that is not ours


@dataclass(frozen=True)
class SASPlus(Decomposed):
    """The default: MOEA/D-SAS with an archive, normalisation and adaptive variation.

    It is meant to need no tuning. The settings after `normalize` exist for ablations.

    Args:
        weights: If they leave out an end of the front, they shape the result alone, and the
            population still covers the whole front, on which objectives are normalised.
        neighbors: By default 15 for two objectives and 20 otherwise.
        decomposition: By default Tchebycheff up to three objectives, and PBI above.
        locality: How often sparse DE and SBX, or DE without the mix, mate in the neighbourhood.
        archive: Keep, breed from and report N nondominated solutions beside the population.
        mix: Use four operators. False uses DE alone.
        focus: The share of children that go to the cells that are improving most.
        contraction: The share of local DE steps that lead towards a neighbour, late in a run.
        jump_rate: The share of children with one variable drawn afresh.
        trade_off: The share of a loss that a point must gain to stay in the archive, unless its
            gain is large against what remains of that objective. 0 keeps every outlier.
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
        ideal, scale = lowest(population), spread(population)
        unit = unit_vectors(translate(population.F, ideal, self._units(scale)))
        cell = nearest(unit, setup.subproblems.directions)
        return PlusState(
            population=population,
            archive=population,
            archive_full=jnp.bool_(False),
            cells=jnp.stack([cell, cell]),
            ideal=ideal,
            scale=scale,
            credit=portfolio.first_credit(),
            utility=jnp.zeros_like(population.violation),
            alpha=jnp.int32(0),
            generation=jnp.int32(0),
        )

    def ask(self, setup: Setup, state: PlusState, key: Array) -> Array:
        return SASPlus.propose(self, setup, state, key)[0]

    def propose(self, setup: Setup, state: PlusState, key: Array) -> tuple[Array, tuple[Plan]]:
        draws, space, size = Draws.from_key(key), setup.space, self.size
        parents, _, cell, bases, operators = plan = self._plan(draws, state)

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
        return jump(draws["jump"], X, space, self.jump_rate), (plan,)

    def unasked(self, note: Plan) -> Plan:
        return note._replace(operators=jnp.full_like(note.operators, portfolio.NO_OPERATOR))

    def tell(
        self,
        setup: Setup,
        state: PlusState,
        children: Population,
        key: Array,
        note: Plan | None = None,
    ) -> PlusState:
        """A caller of `ask`, which gives no note, leaves the plan to be drawn again from `key`."""
        plan = note or self._plan(Draws.from_key(key), state)
        size, subproblems, n_obj = self.size, setup.subproblems, len(state.ideal)
        ideal = lowest(children, state.ideal)
        pool, offered = state.population.join(children), state.archive.join(children)
        f, offered_f = (translate(p.F, ideal, self._units(state.scale)) for p in (pool, offered))

        def cells_of(columns: Array) -> Array:
            return nearest(unit_vectors(columns), subproblems.directions)

        moved = (ideal != state.ideal).any() | (state.generation % RESCALE_PERIOD == 0)
        members = jnp.concatenate([f[:, :size], offered_f[:, :size]], axis=1)
        cells = when(
            moved, lambda _: cells_of(members).reshape(2, size), state.cells, setup.kernels
        )
        born = cells_of(f[:, size:])
        cell, offered_cell = (jnp.concatenate([own, born]) for own in cells)
        own_weight = take(self._coefficients(subproblems.weights, UTILITY_MARGIN).T, cell).T
        g = scalarize(f, own_weight, self._decomposition(n_obj), self.penalty)
        g = jnp.where(pool.feasible, g, jnp.inf)

        chosen, alpha = self._survivors(setup, f, pool.violation, cell, g)
        relative = translate(offered.F, ideal, state.scale) if not self.normalize else offered_f
        # While the archive has room, a far point displaces nothing.
        fence = jnp.where(state.archive_full, FENCE, FENCE_WITH_ROOM).astype(f.dtype)
        front = proper_front(relative, offered.feasible, ideal, self.trade_off, fence)
        kept = archiving.archive_survivors(
            offered_f,
            offered.violation,
            front,
            size,
            lambda: self._thinned(setup, offered_f, relative, front, offered_cell),
            setup.kernels,
        )
        archived, full = compact(kept, size), count_true(front) > size

        gains = child_gains(g, cell, mark(chosen, jnp.ones(size, bool), 2 * size)[size:])
        steps = children.X - take(plan.X, plan.bases)
        changes = children.F - take(plan.F, plan.bases)
        rewards = portfolio.rewards(gains, steps, changes, setup.space)
        gains = cell_gains(gains, born)
        gains = jnp.where(mark(born, (kept & front)[size:], size), gains, UNARCHIVED_GAIN * gains)

        def rescaled(scale: Array) -> Array:
            whole, among = offered, kept & front
            if setup.preferred is not None:  # the archive covers a part of the front only
                whole, columns = pool, translate(pool.F, ideal, scale)
                among = proper_front(columns, pool.feasible, ideal, self.trade_off, fence)
            among = supported(translate(whole.F, ideal, scale), among, ideal, self.trade_off)
            return drifted_scale(scale, translate(whole.F, ideal), among, size)

        return PlusState(
            population=pool.pick(chosen),
            archive=offered.pick(archived),
            archive_full=full,
            cells=jnp.stack([take(cell, chosen), take(offered_cell, archived)]),
            ideal=ideal,
            scale=when((state.generation + 1) % RESCALE_PERIOD == 0, rescaled, state.scale),
            credit=portfolio.updated_credit(state.credit, plan.operators, rewards),
            utility=state.utility + UTILITY_RATE * (gains - state.utility),
            alpha=alpha,
            generation=state.generation + 1,
        )

    def population(self, setup: Setup, state: PlusState) -> Population:
        """The archive. Copies of one member take the places of any unsupported far points."""
        if not self.archive and setup.preferred is None:
            return state.population
        f, feasible = translate(state.archive.F, state.ideal, state.scale), state.archive.feasible
        reach = SUPPORTED_REACH if len(f) == 2 else SURFACE_REACH
        shown = supported(f, feasible, state.ideal, self.trade_off, reach)
        return state.archive.pick(compact(shown | ~state.archive_full, self.size))

    def diagnostics(self, state: PlusState) -> dict[str, Array]:
        return {"alpha": state.alpha}

    def _survivors(
        self, setup: Setup, f: Array, violation: Array, cell: Array, g: Array
    ) -> tuple[Array, Array]:
        """SAS with cell association.

        A list reads a cell in index order, parents first. Where objectives do not conflict, one
        cell holds nearly all, and no child would be read, so the pool is then put in order of g.
        """
        size, n_obj = self.size, len(f)
        crowded = histogram(cell, violation == 0, size).max() > CROWDED_SHARE * size
        order = when(
            crowded,
            lambda _: inverse(ranks(magnitude_key(jnp.abs(g)))),
            indices(2 * size),
            setup.kernels,
        )
        f, cell, violation = take(f.T, order).T, take(cell, order), take(violation, order)
        contest = Contest(
            setup.subproblems,
            f,
            unit_vectors(f),
            cell,
            self._decomposition(n_obj),
            self.penalty,
            setup.block_bytes,
        )
        length = min(self._neighbors(n_obj) + EXTRA_LIST_PLACES, 2 * size)
        chosen, alpha = survivors(contest, violation, length, list_capacity(length), setup.kernels)
        return take(order, chosen), alpha

    def _thinned(self, setup: Setup, f: Array, relative: Array, front: Array, cell: Array) -> Array:
        """Each subproblem takes its best of the front, if that lies in a neighbouring cell.

        Those that miss a degenerate front would otherwise crowd its ends.
        """
        weights = setup.subproblems.weights if setup.preferred is None else setup.preferred
        coefficients = self._coefficients(weights, self.margin)
        decomposition = self._decomposition(len(f))
        picks = archiving.best_of_each(f, front, coefficients, decomposition, self.penalty)
        if setup.preferred is not None:
            return archiving.gather_at_weights(f, front, picks, weights)
        neighborhoods = setup.subproblems.order[: self._neighbors(len(f))]
        on_target = (neighborhoods == take(cell, picks)[None]).any(axis=0)
        return archiving.spread_over_front(relative, front, picks, on_target, setup.kernels)

    def _plan(self, draws: Draws, state: PlusState) -> Plan:
        from_archive = self._from_archive(state)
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

    def _from_archive(self, state: PlusState) -> Array:
        """Until the archive is full it lies in one spot, and favouring it would lose the rest."""
        return state.archive_full & (state.generation % 2 == 1) & self.archive

    def _units(self, scale: Array) -> Array:
        return scale if self.normalize else jnp.ones_like(scale)

    def _coefficients(self, weights: Array, margin: float) -> Array:
        """Of the weights drawn in from the boundary."""
        drawn_in = (1 - margin) * weights + margin / len(weights)
        return coefficients_of(drawn_in, self._decomposition(len(weights)))

    def _weight_vectors(self, n_obj: int) -> NDArray:
        given = super()._weight_vectors(n_obj)
        return given if self._preferred(n_obj) is None else weight_vectors(self.size, n_obj)

    def caveat(self, n_obj: int) -> None:
        return None

    def _decomposition(self, n_obj: int) -> str:
        return self.decomposition or ("tchebycheff" if n_obj <= 3 else "pbi")

    def _default_neighbors(self, n_obj: int) -> int:
        return 15 if n_obj == 2 else 20

    def _places(self, n_obj: int, kernels: str) -> int:
        return max(cells_to_list(self.size) if kernels == "cpu" else 0, self._neighbors(n_obj))
