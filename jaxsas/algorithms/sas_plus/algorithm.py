"""SASPlus: MOEA/D-SAS with an archive, normalisation, and adaptive variation and effort."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas._backend.arrays import count_true, histogram, indices, inverse, mark, when_cheap
from jaxsas._backend.keys import ranks
from jaxsas.algorithms.sas_plus import guard, portfolio, relaxation, scouting, screening
from jaxsas.algorithms.sas_plus.archive import archive_survivors, drifted_scale
from jaxsas.algorithms.sas_plus.effort import cell_gains, child_gains, favoured_members
from jaxsas.algorithms.sas_plus.options import PlusSettings
from jaxsas.algorithms.sas_plus.surrogate import Surrogate
from jaxsas.algorithms.setup import Setup
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population
from jaxsas.operators.association import reassociate
from jaxsas.operators.selection import cells_to_list, survivors
from jaxsas.operators.subproblems import cell_values

EXTRA_LIST_PLACES = 4  # L = neighbors + this, from the first generation on
RESCALE_PERIOD = 10  # generations; between rescalings, members keep their cells
UTILITY_RATE = 0.03
UTILITY_MARGIN = 0.015  # without it, cells on the boundary show huge gains and take all the effort
UNARCHIVED_GAIN = 0.1  # what progress counts for when it does not reach the archive
CROWDED_SHARE = 0.5  # of N, in one cell
CONTRACTION_START = 300  # generations; any earlier, populations collapse before they have spread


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
    ends: Population  # for each objective, the best feasible point evaluated
    relaxed: relaxation.Penalty | None = None  # where constraints are relaxed
    memory: Population | None = None  # the latest evaluations, where children are screened
    scouts: Array | None = None  # [scout, variable]


class Mating(NamedTuple):
    """One generation's parents and their cells, and each child's base and operator."""

    X: Array
    F: Array
    violation: Array
    cell: Array
    bases: Array
    operators: Array  # NO_OPERATOR for a scout's trial, a refined point or padding
    scouting: Array  # whether the first children are the scouts' trials


@dataclass(frozen=True)
class SASPlus(PlusSettings):
    """The default: MOEA/D-SAS with an archive, normalisation and adaptive variation.

    It is meant to need no tuning. The settings after `normalize` exist for ablations.

    Args:
        pop_size: By default it suits the budget.
        batch: How many children a generation makes. By default `pop_size`, or about
            a quarter of it if `pop_size` is left out and evaluations are scarce.
        screening: How many candidates a surrogate model compares for each child; 0 for no model.
            By default 0, unless `pop_size` is left out and evaluations are few.
        scouts: How many points search along coordinates by themselves, early in a run; 0 for
            none. By default 20 to 30 in a long run on a box of real numbers.
        weights: If they leave out an end of the front, they shape the result alone, and the
            population still covers the whole front, on which objectives are normalised.
        neighbors: By default 15 for two objectives and 20 otherwise.
        decomposition: By default Tchebycheff up to three objectives, and PBI above.
        locality: How often sparse DE and SBX, or DE without the mix, mate in the neighbourhood.
        variation: It replaces the adaptive mix, with its contraction, mutation and jumps.
        archive: Keep, breed from and report N nondominated solutions beside the population.
        mix: Use four operators. False uses DE alone.
        focus: The share of children that go to the cells that are improving most. It has no
            effect if `batch` is below `pop_size`.
        relax: Let the population cross infeasible regions. False puts feasible members first.
        contraction: The share of local DE steps that lead towards a neighbour, late in a run.
        jump_rate: The share of children with one variable drawn afresh.
        trade_off: To stay in the archive, a point must gain this share of what it loses against
            another, or else 0.5% of the front's range. 0 keeps every outlier.
        margin: How far the archive's weights are drawn in from the boundary.
    """

    label = "SASPlus"
    populations_held = 24

    def init(self, setup: Setup, population: Population) -> PlusState:
        ideal, scale = ops.ideal_point(population), ops.ranges(population)
        f = ops.translate(population.F, ideal, self._units(scale))
        cell = ops.associate(f, setup.subproblems)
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
            ends=guard.best_in_each(population, scale),
            relaxed=relaxation.first_penalty(population) if setup.relaxed else None,
            memory=screening.first_memory(population) if self.screening else None,
            scouts=population.X[: self.scouts] if self.scouts else None,
        )

    def recall(self, setup: Setup, state: PlusState, earlier: Population) -> PlusState:
        memory = state.memory and screening.with_earlier(state.memory, self.size, earlier)
        return state._replace(memory=memory)

    def ask(self, setup: Setup, state: PlusState, key: Array) -> Array:
        return SASPlus.propose(self, setup, state, key)[0]

    def propose(self, setup: Setup, state: PlusState, key: Array) -> tuple[Array, tuple[Mating]]:
        plan = self._plan(key, state)
        X = self._children(setup, state, plan, key)
        if state.scouts is None:
            return X, (plan,)
        scouts, trials = state.scouts, self._trials(state.scouts)

        def with_probes(X: Array) -> Array:
            probes = scouting.probes(key, scouts, state.generation, trials, setup.space)
            return X.at[: len(probes)].set(probes)

        return when_cheap(plan.scouting, with_probes, X), (plan,)

    def unasked(self, note: Mating) -> Mating:
        nobody = jnp.full_like(note.operators, portfolio.NO_OPERATOR)
        return note._replace(operators=nobody, scouting=jnp.zeros_like(note.scouting))

    def tell(
        self,
        setup: Setup,
        state: PlusState,
        children: Population,
        key: Array,
        note: Mating | None = None,
    ) -> PlusState:
        """`note` is the plan that `propose` made. Without it, the plan is remade from `key`."""
        plan = note or self._plan(key, state)
        size, subproblems, n_obj = self.size, setup.subproblems, len(state.ideal)
        memory = state.memory and screening.remembered(state.memory, children)
        ideal, children = ops.ideal_point(children, state.ideal), _padded(children, size)
        pool, offered = state.population.join(children), state.archive.join(children)
        offered_f = ops.translate(offered.F, ideal, self._units(state.scale))
        f, violation, cell, offered_cell = self._placed(setup, state, pool, offered_f, ideal)
        decomposition = self._decomposition(n_obj)
        g = cell_values(f, cell, subproblems, decomposition, self.penalty, UTILITY_MARGIN)
        g = jnp.where(violation == 0, g, jnp.inf)

        chosen, alpha = self._survivors(setup, f, violation, cell, g)
        relative = ops.translate(offered.F, ideal, state.scale) if not self.normalize else offered_f
        front = guard.guarded_front(relative, offered.feasible, ideal, self.trade_off)
        kept = archive_survivors(
            offered_f,
            relative,
            offered.violation,
            front,
            offered_cell,
            subproblems,
            preferred=setup.preferred,
            neighbors=self._neighbors(n_obj),
            decomposition=decomposition,
            penalty=self.penalty,
            margin=self.margin,
        )
        archived, full = ops.compact(kept, size), count_true(front) > size

        gains = child_gains(g, cell, mark(chosen, jnp.ones(size, bool), 2 * size)[size:])
        steps = children.X - ops.take(plan.X, plan.bases)
        changes = children.F - ops.take(plan.F, plan.bases)
        rewards = portfolio.rewards(gains, steps, changes, setup.space)
        born = cell[size:]
        gains = cell_gains(gains, born)
        gains = jnp.where(mark(born, (kept & front)[size:], size), gains, UNARCHIVED_GAIN * gains)

        def rescaled(scale: Array) -> Array:
            members, own, among = offered, relative, kept & front
            if setup.preferred is not None:  # the archive then covers only a part of the front
                members, own = pool, ops.translate(pool.F, ideal, scale)
                among = guard.guarded_front(own, pool.feasible, ideal, self.trade_off)
            among = guard.without_strays(own, among, self.trade_off)
            return drifted_scale(scale, ops.translate(members.F, ideal), among, size)

        population, relaxed = pool.pick(chosen), state.relaxed
        return PlusState(
            population=population,
            archive=offered.pick(archived),
            archive_full=full,
            cells=jnp.stack([ops.take(cell, chosen), ops.take(offered_cell, archived)]),
            ideal=ideal,
            scale=ops.when((state.generation + 1) % RESCALE_PERIOD == 0, rescaled, state.scale),
            credit=portfolio.updated_credit(state.credit, plan.operators, rewards),
            utility=state.utility + UTILITY_RATE * (gains - state.utility),
            alpha=alpha,
            generation=state.generation + 1,
            ends=guard.updated_ends(state.ends, children, state.scale),
            relaxed=relaxed and relaxation.updated_penalty(relaxed, population, children),
            memory=memory,
            scouts=self._scouts_after(state, plan, children),
        )

    def population(self, setup: Setup, state: PlusState) -> Population:
        """The archive, less its isolated outliers, and with any end of the front that it lost."""
        if not self.archive and setup.preferred is None:
            return state.population
        f = ops.translate(state.archive.F, state.ideal, state.scale)
        shown = guard.without_strays(f, state.archive.feasible, self.trade_off)
        # On a front with fewer distinct points than places, true ends are isolated too.
        shown |= ~state.archive_full | guard.has_copies(state.archive.F)
        if setup.preferred is not None:
            return state.archive.pick(ops.compact(shown, self.size))
        return guard.with_ends(state.archive, shown, state.ends)

    def diagnostics(self, state: PlusState) -> dict[str, Array]:
        return {"alpha": state.alpha}

    def _trials(self, scouts: Array) -> int:
        return scouting.trials_per_round(len(scouts), self.batch_size, scouts.shape[1])

    def _scouts_after(self, state: PlusState, plan: Mating, children: Population) -> Array | None:
        if state.scouts is None:
            return None
        count, trials = len(state.scouts), self._trials(state.scouts)
        return when_cheap(
            plan.scouting, lambda _: scouting.advanced(count, trials, children), state.scouts
        )

    def _children(self, setup: Setup, state: PlusState, plan: Mating, key: Array) -> Array:
        breed = functools.partial(self._breed, setup, state, plan)
        bases = ops.take(plan.X, plan.bases[: self.batch_size])
        if state.memory is None or not self.screening:
            return breed(key, bases)
        seen = screening.evaluations_seen(setup, self.size + state.generation * self.batch_size)
        model = Surrogate.fit(state.memory, seen, setup.space)
        judge = screening.Judge(model, state.archive, state.ideal, setup.space)
        return screening.screened(key, breed, bases, self.screening, judge)

    def _breed(self, setup: Setup, state: PlusState, plan: Mating, key: Array, X: Array) -> Array:
        """One child from each row of X. The rows are the bases, or candidates bred from them."""
        bases, operators, local = plan.bases, jnp.maximum(plan.operators, 0), self.locality
        locality = portfolio.per_child(operators, (1 if self._mixes else local, 0, local, local), X)
        neighbors = self._neighbors(len(state.ideal))
        plus, minus = ops.cell_donors(key, plan.cell, setup.subproblems, neighbors, locality, bases)
        if self.variation is None:
            late = state.generation >= CONTRACTION_START
            drawn = Draws.named(key, "contracting").chance((self.size,), self.contraction)
            minus = jnp.where(late & (operators == portfolio.LOCAL_DE) & drawn, bases, minus)
        bases, plus, minus, operators = (own[: len(X)] for own in (bases, plus, minus, operators))
        secants = None
        if setup.relaxed:  # only an evaluated base has a known violation
            secants = relaxation.secants(key, *(ops.take(plan.violation, i) for i in (bases, plus)))
            secants = jnp.where((ops.take(plan.X, bases) == X).all(axis=1), secants, 0)
        mix = portfolio.Mix(operators, self._mutation(bounded=False), self.jump_rate, secants)
        rows = [X, ops.take(plan.X, plus), ops.take(plan.X, minus)]
        return self.vary(setup, key, rows, default=mix)

    def _placed(
        self, setup: Setup, state: PlusState, pool: Population, offered_f: Array, ideal: Array
    ) -> tuple[Array, ...]:
        """The pool's f, violation and cells for selection, and the cells of `offered_f`."""
        moved = (ideal != state.ideal).any() | (state.generation % RESCALE_PERIOD == 0)

        def cells(pools: list[Array], known: Array, moved: Array) -> list[Array]:
            return reassociate(pools, setup.subproblems, known, moved)

        units = self._units(state.scale)
        if state.relaxed is None:
            f = ops.translate(pool.F, ideal, units)
            return f, pool.violation, *cells([f, offered_f], state.cells, moved)
        f, violation = relaxation.penalised(pool, ideal, units, state.relaxed)
        own = cells([f], state.cells[:1], moved | (violation < pool.violation).any())
        return f, violation, *own, *cells([offered_f], state.cells[1:], moved)

    def _survivors(
        self, setup: Setup, f: Array, violation: Array, cell: Array, g: Array
    ) -> tuple[Array, Array]:
        """The survivors and alpha of SAS, by cells, or in a large population by exact angles."""
        size, n_obj = self.size, f.shape[1]
        order = _reading_order(g, cell, violation == 0, size)
        length = min(self._neighbors(n_obj) + EXTRA_LIST_PLACES, 2 * size)
        chosen, alpha = survivors(
            ops.take(f, order),
            ops.take(violation, order),
            setup.subproblems,
            length,
            cell=ops.take(cell, order) if cells_to_list(size) == size else None,
            decomposition=self._decomposition(n_obj),
            penalty=self.penalty,
            usual_L=length,
            block_bytes=setup.block_bytes,
        )
        return ops.take(order, chosen), alpha

    def _plan(self, key: Array, state: PlusState) -> Mating:
        from_archive = self._from_archive(state)
        X, F, violation, cell = (
            jnp.where(from_archive, archived, member)
            for archived, member in (
                (state.archive.X, state.population.X),
                (state.archive.F, state.population.F),
                (state.archive.violation, state.population.violation),
                (state.cells[1], state.cells[0]),
            )
        )
        focus = jnp.where(state.archive_full, self.focus, 0)
        bases = favoured_members(key, ops.take(state.utility, cell), focus)
        operators = portfolio.choose_operators(key, state.credit, self.size)
        if not self._mixes:
            operators = jnp.full_like(operators, portfolio.LOCAL_DE)
        if self.batch_size < self.size:  # only the first rows are bred, so they should be good
            bases = favoured_members(key, -ops.strength_fitness(F, violation), 1.0)
            bases = ops.take(bases, ops.random_members(key, self.size, self.size))
            operators = operators.at[self.batch_size :].set(portfolio.NO_OPERATOR)
        due = jnp.bool_(False)
        if state.scouts is not None:
            trials = self._trials(state.scouts)
            due = scouting.is_due(state.generation, trials, X.shape[1])
            taken = due & (indices(self.size) < (trials + 1) * len(state.scouts))
            operators = jnp.where(taken, portfolio.NO_OPERATOR, operators)
        return Mating(X, F, violation, cell, bases, operators, due)

    def _from_archive(self, state: PlusState) -> Array:
        """Whether the archive supplies this generation's parents.

        Until it is full it covers little of the front, and breeding from it would lose the rest.
        """
        due = state.archive_full
        if state.relaxed is not None:  # the archive alone puts feasible points first
            due |= (~state.population.feasible & ~state.population.failed).any()
        return due & (state.generation % 2 == 1) & self.archive

    def _units(self, scale: Array) -> Array:
        return scale if self.normalize else jnp.ones_like(scale)


def _padded(children: Population, size: int) -> Population:
    """A short batch, filled up to `size` with failed members, which never survive."""
    count = len(children.X)
    if count == size:
        return children
    copies = children.pick(jnp.zeros(size - count, int))
    return children.join(copies._replace(violation=jnp.full_like(copies.violation, jnp.inf)))


def _reading_order(g: Array, cell: Array, feasible: Array, size: int) -> Array:
    """The order in which to offer solutions to SAS by cells.

    A list reads a cell in index order, parents first. Where objectives do not conflict, one cell
    holds nearly all, and no child would be read, so the solutions are then put in order of g.
    """
    crowded = histogram(cell, feasible, size).max() > int(CROWDED_SHARE * size)
    return when_cheap(crowded, lambda _: inverse(ranks(jnp.abs(g))), indices(len(g)))
