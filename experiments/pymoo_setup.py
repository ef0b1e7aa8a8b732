"""pymoo's algorithms with our operators, so that a difference is one of implementation."""

from typing import Any

import numpy as np
from pymoo.algorithms.moo.gde3 import GDE3
from pymoo.algorithms.moo.moead import MOEAD
from pymoo.algorithms.moo.nsga2 import NSGA2, binary_tournament
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.rvea import RVEA
from pymoo.algorithms.moo.sms import SMSEMOA, LeastHypervolumeContributionSurvival
from pymoo.algorithms.moo.spea2 import SPEA2, SPEA2Survival, spea_binary_tournament
from pymoo.core.crossover import Crossover
from pymoo.core.selection import Selection
from pymoo.decomposition.tchebicheff import Tchebicheff
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM
from pymoo.operators.sampling.rnd import FloatRandomSampling
from pymoo.util.ref_dirs import get_reference_directions

TOURNAMENTS = {"rank": "comp_by_rank_and_crowding", "dominance": "comp_by_dom_and_crowding"}


class ClippedSBX(Crossover):
    """The spread ignores the bounds, and children are clipped. pymoo's own SBX narrows it."""

    def __init__(self, prob: float, eta: float) -> None:
        super().__init__(n_parents=2, n_offsprings=2, prob=prob)
        self.eta = eta

    def _do(self, problem: Any, X: Any, *more: Any, random_state: Any, **options: Any) -> Any:
        u, crossed, swapped = random_state.random((3, *X[0].shape))
        spread = np.where(u <= 0.5, 2 * u, 1 / (2 - 2 * u)) ** (1 / (self.eta + 1))
        spread = np.where(crossed < 0.5, np.where(swapped < 0.5, -spread, spread), 1)
        step = (spread - 1) / 2 * (X[0] - X[1])
        return np.clip([X[0] + step, X[1] - step], problem.xl, problem.xu)


class IndependentTournaments(Selection):
    """Each pair is drawn afresh. pymoo's own shuffles, so that every member plays twice."""

    def __init__(self, tournament: Any = binary_tournament) -> None:
        super().__init__()
        self.tournament = tournament

    def _do(self, problem: Any, pop: Any, matings: int, parents: int, **options: Any) -> Any:
        draw, size = options["random_state"].integers, len(pop)
        first = draw(size, size=matings * parents)
        pairs = np.column_stack([first, (first + draw(1, size, len(first))) % size])
        return self.tournament(pop, pairs, **options).reshape(matings, parents)


class IndependentParents(Selection):
    """Each parent is drawn afresh. pymoo's own random selection shuffles."""

    def _do(self, problem: Any, pop: Any, matings: int, parents: int, **options: Any) -> Any:
        return options["random_state"].integers(len(pop), size=(matings, parents))


def baseline(name: str, weights: Any) -> Any:
    """pymoo's form of the algorithm of this name, with our defaults and a member per weight."""
    size, n_obj = weights.shape
    shared = {"mutation": PM(prob=1.0, eta=20), "eliminate_duplicates": False}
    if name == "NSGA2":
        return algorithm("nsga2", size, n_obj, 0)
    if name == "NSGA3":
        return NSGA3(weights, selection=IndependentParents(), crossover=ClippedSBX(1, 30), **shared)
    if name == "MOEAD":  # pymoo does not raise zero weights, as we do
        variation = {"crossover": ClippedSBX(1, 20), "mutation": shared["mutation"]}
        return MOEAD(np.maximum(weights, 1e-6), 20, Tchebicheff(), 1.0, **variation)
    if name == "RVEA":
        return RVEA(weights, selection=IndependentParents(), crossover=ClippedSBX(1, 30), **shared)
    if name == "AGEMOEA":
        from pymoo.algorithms.moo.age import AGEMOEA  # it needs numba

        selection = IndependentTournaments()
        return AGEMOEA(size, selection=selection, crossover=ClippedSBX(1, 30), **shared)
    if name == "SPEA2":
        return SPEA2(
            size,
            selection=IndependentTournaments(spea_binary_tournament),
            crossover=ClippedSBX(1, 20),
            survival=SPEA2Survival(normalize=False),
            **shared,
        )
    if name == "GDE3":  # its GDE3PCD prunes as we do, but crashes on DTLZ1 in version 0.6.2
        sampling = FloatRandomSampling()
        return GDE3(size, CR=0.5, F=0.5, gamma=None, de_repair="to-bounds", sampling=sampling)
    return SMSEMOA(
        size,
        selection=IndependentParents(),
        crossover=ClippedSBX(0.9, 15),
        survival=LeastHypervolumeContributionSurvival(eps=1e6 if n_obj == 2 else 1),
        n_offsprings=1,
        **shared,
    )


def algorithm(
    name: str,
    size: int,
    n_obj: int,
    divisions: int,
    sbx: str = "clipped",
    tournament: str = "rank",
    duplicates: str = "kept",
    shuffled: bool = False,
) -> Any:
    """The defaults are our choices. pymoo's are "bounded", "dominance", "redrawn" and True."""
    crossover = {"clipped": ClippedSBX, "bounded": SBX}[sbx]
    mutation, redraw = PM(prob=1.0, eta=20), duplicates == "redrawn"
    if name == "nsga2":
        nsga2 = NSGA2(
            size,
            crossover=crossover(prob=0.9, eta=20),
            mutation=mutation,
            eliminate_duplicates=redraw,
        )
        nsga2.tournament_type = TOURNAMENTS[tournament]
        if not shuffled:
            nsga2.mating.selection = IndependentTournaments()
        return nsga2
    directions = get_reference_directions("das-dennis", n_obj, n_partitions=divisions)
    if name == "nsga3":
        return NSGA3(
            directions,
            crossover=crossover(prob=1.0, eta=30),
            mutation=mutation,
            eliminate_duplicates=redraw,
        )
    return MOEAD(
        directions, 20, Tchebicheff(), 1.0, crossover=crossover(prob=1.0, eta=20), mutation=mutation
    )
