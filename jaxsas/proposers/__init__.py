"""The parts that make the children of `SASPlus`, and what a part of your own is given.

>>> import jaxsas
>>> jaxsas.SASPlus(proposers=[Breeding(), Covariance(floor=0.5)]).proposers
[Breeding(floor=0.2, mix=True, jump_rate=0.03), Covariance(floor=0.5)]
"""

from jaxsas.algorithms.sas_plus.breeding import Breeding
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.covariance import Covariance
from jaxsas.algorithms.sas_plus.diagonal import Diagonal
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.algorithms.sas_plus.retrials import Retrials
from jaxsas.algorithms.sas_plus.scouting import Scouts
from jaxsas.algorithms.sas_plus.slopes import Slopes

__all__ = [
    "Breeding",
    "Context",
    "Covariance",
    "Diagonal",
    "Feedback",
    "Proposer",
    "Retrials",
    "Scouts",
    "Slopes",
]
