"""Which proposers SASPlus has if none are given, and whether given ones suit its settings."""

from jaxsas.algorithms.sas_plus.breeding import Breeding
from jaxsas.algorithms.sas_plus.covariance import Covariance
from jaxsas.algorithms.sas_plus.diagonal import Diagonal
from jaxsas.algorithms.sas_plus.options import PlusSettings
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.algorithms.sas_plus.retrials import Retrials
from jaxsas.algorithms.sas_plus.scouting import Scouts
from jaxsas.algorithms.sas_plus.slopes import Slopes
from jaxsas.algorithms.setup import Setup
from jaxsas.core.space import NUMBERS

FEWEST_CHILDREN = 40  # with fewer in a generation, a search has too few samples to rank
MOST_COUPLED = 150  # with more variables, a full covariance is learned too slowly to pay


def usual_parts(plus: PlusSettings, setup: Setup) -> tuple[Proposer, ...]:
    """Breeding, the searches that suit real numbers or bits, and retrials if the problem is noisy.

    A batch below `pop_size` means that evaluations are too scarce for the searches to pay.
    """
    space, n_var = setup.space, setup.space.lower.shape[1]
    kinds = space.kinds
    box = kinds is None or (len(kinds.columns(NUMBERS)) == n_var and kinds.region is None)
    ample = plus.batch_size >= max(plus.size, FEWEST_CHILDREN)
    ample &= plus.variation is None
    searches = box and space.whole() is None and ample
    parts: list[Proposer] = [Breeding()]
    if plus.scouts or (searches and plus.scouts is None and not setup.noisy):
        parts.append(Scouts())
    if searches:
        parts.append(Covariance() if n_var <= MOST_COUPLED else Diagonal())
    if setup.bits and ample:
        parts.append(Slopes())
    if setup.noisy:
        parts.append(Retrials())
    return tuple(parts)


def check_fit(plus: PlusSettings, parts: tuple[Proposer, ...]) -> None:
    """Refuse given parts that cannot search, or that would leave a setting without effect."""
    if not any(part.competes for part in parts):
        raise ValueError(f"proposers must include one with children that compete, got {parts}")
    scouting, breeding = (any(isinstance(p, kind) for p in parts) for kind in (Scouts, Breeding))
    if plus.scouts is not None and bool(plus.scouts) != scouting:
        held = "Scouts" if scouting else "no Scouts"
        raise ValueError(f"scouts={plus.scouts} contradicts proposers, which hold {held}")
    if plus.variation is not None and not breeding:
        raise ValueError("variation is the operator of Breeding, but proposers hold no Breeding")
