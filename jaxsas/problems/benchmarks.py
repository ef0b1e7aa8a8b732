"""Benchmark problems by name."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas import checks
from jaxsas.problems import dtlz, mw, uf, wfg, zdt
from jaxsas.problems.fronts import Formulas
from jaxsas.problems.problem import Problem

MAX_FRONT_SIZE = 1_000_000

# Equal settings must give the very same function, or each call would compile again.
_bind = functools.cache(functools.partial)


class Request(NamedTuple):
    """What the caller asked of a suite. None stands for the suite's default."""

    number: int
    n_obj: int | None
    n_var: int | None
    k: int | None
    front_size: int | None

    def variables(self, default: int, least: int) -> int:
        if self.n_var is None:
            return default
        return checks.whole("n_var", self.n_var, least, checks.MAX_VARIABLES)


def problem_names() -> list[str]:
    """Every name that `get_problem` accepts."""
    return [f"{suite}{i}" for suite, (count, _) in SUITES.items() for i in range(1, count + 1)]


def get_problem(
    name: str,
    *,
    n_obj: int | None = None,
    n_var: int | None = None,
    k: int | None = None,
    front_size: int | None = None,
) -> Problem:
    """A benchmark problem, with its reference front.

    Args:
        name: One of uf1-10, dtlz1-7, zdt1-6, wfg1-9 and mw1-14.
        n_obj: For DTLZ, WFG, MW4, MW8 and MW14, which have 3 by default.
        n_var: By default the size that is usual in the literature.
        k: WFG's number of position variables.
        front_size: About how many points `pareto_front` samples. By default 1,000 on a curve
            and 10,000 on a surface.

    >>> get_problem("dtlz2", n_obj=5)
    Problem('dtlz2', n_var=14, n_obj=5)
    """
    name = checks.choice(
        "problem", name.lower() if isinstance(name, str) else name, problem_names()
    )
    suite, number = re.findall(r"\D+|\d+", name)
    if n_obj is not None:
        n_obj = checks.whole("n_obj", n_obj, 2, checks.MAX_OBJECTIVES)
    if front_size is not None:
        front_size = checks.whole("front_size", front_size, 100, MAX_FRONT_SIZE)
    if k is not None and suite != "wfg":
        raise ValueError(f"k applies to the WFG problems only, got it for {name}")
    request = Request(int(number), n_obj, n_var, k, front_size)
    problem = Problem(**SUITES[suite][1](request), name=name)
    if n_obj not in (None, problem.n_obj):
        raise ValueError(f"n_obj must be {problem.n_obj} for {name}, got {n_obj}")
    return problem


def is_scalable(name: str) -> bool:
    """Whether the benchmark takes any number of objectives."""
    return name.startswith(("dtlz", "wfg")) or name in [f"mw{i}" for i in mw.SCALABLE]


def _part(index: int, formulas: Callable[[Array], Formulas], x: Array) -> Array:
    return jnp.stack(formulas(x)[index])


def _constrained(formulas: Callable[[Array], Formulas]) -> dict[str, Any]:
    return dict(fn=_bind(_part, 0, formulas), constraints=_bind(_part, 1, formulas))


def _box(n_var: int, upper: float = 1) -> dict[str, Any]:
    return dict(lower=np.zeros(n_var), upper=np.full(n_var, float(upper)))


def _uf(asked: Request) -> dict[str, Any]:
    number = asked.number
    if asked.front_size is not None:
        raise ValueError("front_size does not apply to UF, which has official reference sets")
    lower, upper = uf.bounds(number, asked.variables(30, 5 if number >= 8 else 3))
    return dict(
        fn=uf.FUNCTIONS[number - 1], lower=lower, upper=upper, front=_bind(uf.front, number)
    )


def _dtlz(asked: Request) -> dict[str, Any]:
    number, n_obj = asked.number, asked.n_obj or 3
    return dict(
        fn=_bind(dtlz.objectives, number, n_obj),
        **_box(asked.variables(n_obj - 1 + dtlz.DISTANCE_VARIABLES[number], n_obj)),
        front=_bind(dtlz.front, number, n_obj, asked.front_size),
    )


def _zdt(asked: Request) -> dict[str, Any]:
    number = asked.number
    n_var = asked.variables(zdt.VARIABLES[number], 35 if number == 5 else 2)
    if number == 5 and n_var % 5:
        raise ValueError(f"n_var must be a multiple of 5 for zdt5, got {n_var}")
    lower, upper = zdt.bounds(number, n_var)
    return dict(
        fn=zdt.FUNCTIONS[number - 1],
        lower=lower,
        upper=upper,
        integer=np.full(n_var, number == 5),
        front=_bind(zdt.front, number, n_var, asked.front_size),
    )


def _wfg(asked: Request) -> dict[str, Any]:
    number, n_obj = asked.number, asked.n_obj or 3
    k = max(4, 2 * (n_obj - 1)) if asked.k is None else checks.whole("k", asked.k, 1)
    n_var = asked.variables(k + 20, k + 1)
    if k % (n_obj - 1):
        raise ValueError(f"k must be a multiple of n_obj - 1 = {n_obj - 1}, got {k}")
    if number in (2, 3) and (n_var - k) % 2:
        raise ValueError(f"n_var - k must be even for wfg{number}, got {n_var} - {k}")
    return dict(
        fn=_bind(wfg.objectives, number, n_obj, k),
        lower=np.zeros(n_var),
        upper=wfg.upper_bounds(n_var),
        front=_bind(wfg.front, number, n_obj, asked.front_size),
    )


def _mw(asked: Request) -> dict[str, Any]:
    number = asked.number
    n_obj = (asked.n_obj or 3) if number in mw.SCALABLE else 2
    n_var = asked.variables(n_obj + 12 if number in mw.SCALABLE else 15, n_obj + 1)
    return dict(
        **_constrained(_bind(mw.formulas, number, n_obj)),
        **_box(n_var, mw.UPPER.get(number, 1)),
        front=_bind(mw.front, number, n_obj, asked.front_size),
    )


SUITES: dict[str, tuple[int, Callable[[Request], dict[str, Any]]]] = {
    "uf": (10, _uf),
    "dtlz": (7, _dtlz),
    "zdt": (6, _zdt),
    "wfg": (9, _wfg),
    "mw": (14, _mw),
}
