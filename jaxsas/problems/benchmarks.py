"""Benchmark problems by name."""

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsas import checks
from jaxsas.problems import dtlz, uf, wfg, zdt
from jaxsas.problems.problem import Problem

SUITES = {"uf": 10, "dtlz": 7, "zdt": 6, "wfg": 9}

# Equal settings must give the very same function, or each call would compile again.
_bind = functools.cache(functools.partial)


def problem_names() -> list[str]:
    """Every name that `get_problem` accepts."""
    return [f"{suite}{i}" for suite, count in SUITES.items() for i in range(1, count + 1)]


def get_problem(
    name: str, *, n_obj: int | None = None, n_var: int | None = None, k: int | None = None
) -> Problem:
    """A benchmark: uf1-10, dtlz1-7, zdt1-6 or wfg1-9.

    DTLZ and WFG take any `n_obj`, by default 3. UF has 30 variables by default, DTLZ has
    n_obj - 1 plus 5 (DTLZ1), 10 or 20 (DTLZ7), and WFG has `k` position variables plus 20.

    >>> get_problem("dtlz2", n_obj=5)
    Problem('dtlz2', n_var=14, n_obj=5)
    """
    name = checks.choice(
        "problem", name.lower() if isinstance(name, str) else name, problem_names()
    )
    suite, number = re.findall(r"\D+|\d+", name)
    if n_obj is not None:
        n_obj = checks.whole("n_obj", n_obj, 2, checks.MAX_OBJECTIVES)
    if k is not None and suite != "wfg":
        raise ValueError(f"k applies to the WFG problems only, got it for {name}")
    builders: dict[str, Callable[..., dict[str, Any]]] = {
        "uf": _uf,
        "dtlz": _dtlz,
        "zdt": _zdt,
        "wfg": functools.partial(_wfg, k=k),
    }
    problem = Problem(**builders[suite](int(number), n_obj, n_var), name=name)
    if n_obj not in (None, problem.n_obj):
        raise ValueError(f"n_obj must be {problem.n_obj} for {name}, got {n_obj}")
    return problem


def _variables(n_var: int | None, default: int, least: int) -> int:
    return default if n_var is None else checks.whole("n_var", n_var, least, checks.MAX_VARIABLES)


def _uf(number: int, n_obj: int | None, n_var: int | None) -> dict[str, Any]:
    lower, upper = uf.bounds(number, _variables(n_var, 30, 5 if number >= 8 else 3))
    return dict(
        fn=uf.FUNCTIONS[number - 1], lower=lower, upper=upper, front=_bind(uf.front, number)
    )


def _dtlz(number: int, n_obj: int | None, n_var: int | None) -> dict[str, Any]:
    n_obj = n_obj or 3
    n_var = _variables(n_var, n_obj - 1 + dtlz.DISTANCE_VARIABLES[number], n_obj)
    return dict(
        fn=_bind(dtlz.objectives, number, n_obj),
        lower=np.zeros(n_var),
        upper=np.ones(n_var),
        front=_bind(dtlz.front, number, n_obj),
    )


def _zdt(number: int, n_obj: int | None, n_var: int | None) -> dict[str, Any]:
    n_var = _variables(n_var, zdt.VARIABLES[number], 35 if number == 5 else 2)
    if number == 5 and n_var % 5:
        raise ValueError(f"n_var must be a multiple of 5 for zdt5, got {n_var}")
    lower, upper = zdt.bounds(number, n_var)
    return dict(
        fn=zdt.FUNCTIONS[number - 1],
        lower=lower,
        upper=upper,
        integer=np.full(n_var, number == 5),
        front=_bind(zdt.front, number, n_var),
    )


def _wfg(number: int, n_obj: int | None, n_var: int | None, k: int | None) -> dict[str, Any]:
    n_obj = n_obj or 3
    k = max(4, 2 * (n_obj - 1)) if k is None else checks.whole("k", k, 1)
    n_var = _variables(n_var, k + 20, k + 1)
    if k % (n_obj - 1):
        raise ValueError(f"k must be a multiple of n_obj - 1 = {n_obj - 1}, got {k}")
    if number in (2, 3) and (n_var - k) % 2:
        raise ValueError(f"n_var - k must be even for wfg{number}, got {n_var} - {k}")
    return dict(
        fn=_bind(wfg.objectives, number, n_obj, k),
        lower=np.zeros(n_var),
        upper=wfg.upper_bounds(n_var),
        front=_bind(wfg.front, number, n_obj),
    )
