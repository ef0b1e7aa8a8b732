"""Fast, batched multi-objective evolutionary optimization in JAX."""

from jaxsas import operators, proposers
from jaxsas.algorithms.age_moea import AGEMOEA
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.ccmo import CCMO
from jaxsas.algorithms.directed import DirectedAlgorithm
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
from jaxsas.algorithms.setup import Setup
from jaxsas.algorithms.sms_emoa import SMSEMOA
from jaxsas.algorithms.spea2 import SPEA2
from jaxsas.core.own_code import own_code as _own_code
from jaxsas.core.version import __version__
from jaxsas.indicators import hypervolume, igd, igd_plus
from jaxsas.operators import (
    DE,
    SBX,
    Chain,
    PolynomialMutation,
    Population,
    abs_select,
    dbs_sort,
    sas_select,
    weight_vectors,
)
from jaxsas.problems.benchmarks.suites import get_problem, problem_names
from jaxsas.problems.outcome import Outcome
from jaxsas.problems.problem import Problem
from jaxsas.problems.variables.choice import Choice
from jaxsas.problems.variables.kinds import Binary, Integer, Permutation, Real, Simplex
from jaxsas.results.concerns import ResultWarning
from jaxsas.results.files.container import FormatError
from jaxsas.results.loading import load
from jaxsas.results.result import History, Result
from jaxsas.run.ask_tell import AskTell
from jaxsas.run.checkpoints.checkpoint import CheckpointMismatchError
from jaxsas.run.evolve import evolve
from jaxsas.run.minimize import minimize
from jaxsas.run.plan.refinement import Refinement
from jaxsas.run.plan.stop_rules import Stagnation, Target, TimeLimit
from jaxsas.run.revisit import reevaluate, refine
from jaxsas.study.compare import compare
from jaxsas.study.comparison import Comparison
from jaxsas.study.indicator import Indicator
from jaxsas.study.scores import Score
from jaxsas.study.sweep import sweep

__all__ = [
    "AGEMOEA",
    "CCMO",
    "DE",
    "GDE3",
    "IBEA",
    "LMOCSO",
    "MOCMAES",
    "MOEAD",
    "MOEADAWA",
    "MOEADDE",
    "MOEADSAS",
    "MOEADSTM",
    "MSOPS2",
    "NSGA2",
    "NSGA3",
    "RVEA",
    "SBX",
    "SMSEMOA",
    "SPEA2",
    "Algorithm",
    "AskTell",
    "Binary",
    "Chain",
    "CheckpointMismatchError",
    "Choice",
    "Comparison",
    "DirectedAlgorithm",
    "FormatError",
    "History",
    "Indicator",
    "Integer",
    "Outcome",
    "Permutation",
    "PolynomialMutation",
    "Population",
    "Problem",
    "Real",
    "Refinement",
    "Result",
    "ResultWarning",
    "SASPlus",
    "Score",
    "Setup",
    "Simplex",
    "Stagnation",
    "Target",
    "TimeLimit",
    "__version__",
    "abs_select",
    "compare",
    "dbs_sort",
    "evolve",
    "get_problem",
    "hypervolume",
    "igd",
    "igd_plus",
    "load",
    "minimize",
    "operators",
    "problem_names",
    "proposers",
    "reevaluate",
    "refine",
    "sas_select",
    "sweep",
    "weight_vectors",
]

_own_code.record()
