"""The algorithms by the names that the command uses."""

from jaxsas.algorithms.age_moea import AGEMOEA
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.ccmo import CCMO
from jaxsas.algorithms.gde3 import GDE3
from jaxsas.algorithms.ibea import IBEA
from jaxsas.algorithms.lmocso import LMOCSO
from jaxsas.algorithms.mo_cma_es import MOCMAES
from jaxsas.algorithms.moead import MOEAD, MOEADDE
from jaxsas.algorithms.moead_awa import MOEADAWA
from jaxsas.algorithms.moead_sas import MOEADSAS
from jaxsas.algorithms.moead_stm import MOEADSTM
from jaxsas.algorithms.msops2 import MSOPS2
from jaxsas.algorithms.nsga2 import NSGA2
from jaxsas.algorithms.nsga3 import NSGA3
from jaxsas.algorithms.rvea import RVEA
from jaxsas.algorithms.sas_plus.algorithm import SASPlus
from jaxsas.algorithms.sms_emoa import SMSEMOA
from jaxsas.algorithms.spea2 import SPEA2

ALGORITHMS: dict[str, type[Algorithm]] = {
    "sas-plus": SASPlus,
    "moead-sas": MOEADSAS,
    "moead": MOEAD,
    "moead-de": MOEADDE,
    "moead-stm": MOEADSTM,
    "moead-awa": MOEADAWA,
    "nsga2": NSGA2,
    "nsga3": NSGA3,
    "msops2": MSOPS2,
    "rvea": RVEA,
    "age-moea": AGEMOEA,
    "gde3": GDE3,
    "sms-emoa": SMSEMOA,
    "ccmo": CCMO,
    "ibea": IBEA,
    "spea2": SPEA2,
    "mo-cma-es": MOCMAES,
    "lmocso": LMOCSO,
}
