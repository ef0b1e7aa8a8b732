"""Benchmark problems by name."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas.core import checks
from jaxsas.problems.benchmarks import dascmop, dtlz, lircmop, lsmop, maf, mw, uf, wfg, zdt
from jaxsas.problems.benchmarks.fronts import MAX_POINTS, Formulas
from jaxsas.problems.problem import Problem

FEWEST_FOR_BANDS = 10  # with fewer variables, a feasible band of distances may be out of reach

# Equal settings must give the very same function, or each call would compile again.
_bind = functools.cache(functools.partial)

Arguments = dict[str, Any]  # for `Problem`, by keyword


class Sizes(NamedTuple):
    """What the caller asked of a suite. None stands for the suite's default."""

    number: int
    n_obj: int | None
    n_var: int | None
    k: int | None
    difficulty: int | Sequence[float] | None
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
    difficulty: int | Sequence[float] | None = None,
    front_size: int | None = None,
) -> Problem:
    """A benchmark problem, with its reference front.

    DAS-CMOP's first difficulty cuts the front into pieces, and may be 0.95 at most. The second
    narrows the feasible band, and the third enlarges the obstacles. The default is EvoMO's.
    `front_size` does not apply to UF, or to a front of isolated points.

    Args:
        name: One of uf1-10, dtlz1-7, zdt1-6, wfg1-9, mw1-14, dascmop1-9, lircmop1-14, maf1-15
            and lsmop1-9.
        n_obj: For DTLZ, WFG, MaF, LSMOP, MW4, MW8 and MW14. By default 3, or 10 for MaF8 and MaF9.
        n_var: By default the size that is usual in the literature.
        k: WFG's number of position variables.
        difficulty: DAS-CMOP's triplet, or the number from 1 to 16 of one of its paper's triplets.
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
        front_size = checks.whole("front_size", front_size, 100, MAX_POINTS)
    if k is not None and suite != "wfg":
        raise ValueError(f"k applies to the WFG problems only, got it for {name}")
    if difficulty is not None and suite != "dascmop":
        raise ValueError(f"difficulty applies to the DAS-CMOP problems only, got it for {name}")
    asked = Sizes(int(number), n_obj, n_var, k, difficulty, front_size)
    problem = Problem(**SUITES[suite][1](asked), name=name)
    if n_obj not in (None, problem.n_obj):
        raise ValueError(f"n_obj must be {problem.n_obj} for {name}, got {n_obj}")
    return problem


def is_scalable(name: str) -> bool:
    """Whether the benchmark takes any number of objectives."""
    suite, number = re.findall(r"\D+|\d+", name)
    return suite in ("dtlz", "wfg", "maf", "lsmop") or (
        suite == "mw" and int(number) in mw.SCALABLE
    )


def _part(index: int, formulas: Callable[[Array], Formulas], x: Array) -> Array:
    return jnp.stack(formulas(x)[index])


def _constrained(formulas: Callable[[Array], Formulas]) -> Arguments:
    return dict(fn=_bind(_part, 0, formulas), constraints=_bind(_part, 1, formulas))


def _box(n_var: int, upper: float = 1) -> Arguments:
    return dict(lower=np.zeros(n_var), upper=np.full(n_var, float(upper)))


def _uf(asked: Sizes) -> Arguments:
    number = asked.number
    if asked.front_size is not None:
        raise ValueError("front_size does not apply to UF, which has official reference sets")
    lower, upper = uf.bounds(number, asked.variables(30, 5 if number >= 8 else 3))
    return dict(
        fn=uf.FUNCTIONS[number - 1], lower=lower, upper=upper, front=_bind(uf.front, number)
    )


def _dtlz(asked: Sizes) -> Arguments:
    number, n_obj = asked.number, asked.n_obj or 3
    return dict(
        fn=_bind(dtlz.objectives, number, n_obj),
        **_box(asked.variables(n_obj - 1 + dtlz.DISTANCE_VARIABLES[number], n_obj)),
        front=_bind(dtlz.front, number, n_obj, asked.front_size),
    )


def _zdt(asked: Sizes) -> Arguments:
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


def _wfg(asked: Sizes, **variant: int) -> Arguments:
    number, n_obj = asked.number, asked.n_obj or 3
    k = max(4, 2 * (n_obj - 1)) if asked.k is None else checks.whole("k", asked.k, 1)
    n_var = asked.variables(k + 20, k + 1)
    if k % (n_obj - 1):
        raise ValueError(f"k must be a multiple of n_obj - 1 = {n_obj - 1}, got {k}")
    if number in (2, 3) and (n_var - k) % 2:
        raise ValueError(f"n_var - k must be even for wfg{number}, got {n_var} - {k}")
    return dict(
        fn=_bind(wfg.objectives, number, n_obj, k, **variant),
        lower=np.zeros(n_var),
        upper=wfg.upper_bounds(n_var),
        front=_bind(wfg.front, number, n_obj, asked.front_size),
    )


def _mw(asked: Sizes) -> Arguments:
    number = asked.number
    n_obj = (asked.n_obj or 3) if number in mw.SCALABLE else 2
    n_var = asked.variables(n_obj + 12 if number in mw.SCALABLE else 15, n_obj + 1)
    return dict(
        **_constrained(_bind(mw.formulas, number, n_obj)),
        **_box(n_var, mw.UPPER.get(number, 1)),
        front=_bind(mw.front, number, n_obj, asked.front_size),
    )


def _dascmop(asked: Sizes) -> Arguments:
    difficulty = dascmop.checked_difficulty(asked.number, asked.difficulty)
    return dict(
        **_constrained(_bind(dascmop.formulas, asked.number, difficulty)),
        **_box(asked.variables(30, FEWEST_FOR_BANDS)),
        front=_bind(dascmop.front, asked.number, difficulty, asked.front_size),
    )


def _lircmop(asked: Sizes) -> Arguments:
    return dict(
        **_constrained(_bind(lircmop.formulas, asked.number)),
        **_box(asked.variables(30, FEWEST_FOR_BANDS)),
        front=_bind(lircmop.front, asked.number, asked.front_size),
    )


def _maf(asked: Sizes) -> Arguments:
    number = asked.number
    n_obj = asked.n_obj or (10 if number in maf.POLYGONS else 3)
    if number in maf.AS_WFG:
        n_var = asked.variables(n_obj + 9, n_obj)
        if number == 11 and (n_var - n_obj + 1) % 2:
            raise ValueError(f"n_var - n_obj must be odd for maf11, got {n_var} - {n_obj}")
        as_wfg = asked._replace(number=maf.AS_WFG[number], n_var=n_var, k=n_obj - 1)
        return _wfg(as_wfg, decimals=4) if number == 10 else _wfg(as_wfg)
    if number in (*maf.POLYGONS, 13):
        checks.whole("n_obj", n_obj, 3)
    if number in maf.POLYGONS:
        if asked.variables(2, 2) != 2:
            raise ValueError(f"n_var must be 2 for maf{number}, got {asked.n_var}")
        bounds = dict(lower=[-maf.POLYGON_BOUND] * 2, upper=[maf.POLYGON_BOUND] * 2)
    elif number == 13:
        rest = asked.variables(5, 5) - 2
        bounds = dict(lower=[0, 0] + [-2] * rest, upper=[1, 1] + [2] * rest)
    elif number >= 14:
        bounds = _large_box(asked, n_obj, 20 * n_obj, maf.PARTS)
    else:
        bounds = _box(asked.variables(n_obj + (19 if number == 7 else 9), n_obj))
    return dict(
        fn=_bind(maf.objectives, number, n_obj),
        constraints=_bind(maf.maf9_constraint, n_obj) if number == 9 and n_obj > 4 else None,
        **bounds,
        front=_bind(maf.front, number, n_obj, asked.front_size),
    )


def _large_box(asked: Sizes, n_obj: int, default: int, parts: int) -> Arguments:
    n_var = asked.variables(default, lsmop.least_variables(n_obj, parts))
    return dict(lower=np.zeros(n_var), upper=lsmop.upper_bounds(n_obj, n_var))


def _lsmop(asked: Sizes) -> Arguments:
    n_obj = asked.n_obj or 3
    return dict(
        fn=_bind(lsmop.objectives, asked.number, n_obj, lsmop.PARTS),
        **_large_box(asked, n_obj, 100 * n_obj, lsmop.PARTS),
        front=_bind(lsmop.front, asked.number, n_obj, asked.front_size),
    )


# Each suite's number of problems, and the function that gives the arguments of its `Problem`.
SUITES: dict[str, tuple[int, Callable[[Sizes], Arguments]]] = {
    "uf": (10, _uf),
    "dtlz": (7, _dtlz),
    "zdt": (6, _zdt),
    "wfg": (9, _wfg),
    "mw": (14, _mw),
    "dascmop": (9, _dascmop),
    "lircmop": (14, _lircmop),
    "maf": (15, _maf),
    "lsmop": (9, _lsmop),
}
