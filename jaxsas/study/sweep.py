"""Running every combination of some settings."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks
from jaxsas.core.settings import walk, with_values
from jaxsas.problems.problem import Problem
from jaxsas.run.minimize import minimize


def sweep(
    problem: Problem | Sequence[Problem],
    algorithm: Algorithm,
    settings: Mapping[str, Sequence[object]],
    **options: Any,
) -> Any:
    """Run every combination of `settings` in one call, and key the results by their values.

    A list of problems gives a list of such dicts, and `evaluations` and `initial` may then be lists
    with an entry for each. Rates are one more batch axis and share a compilation, as do problems
    of the same sizes. `options` go to `minimize`.

    An operator's settings are named by their path: "variation.scale" for `variation=DE()`, and
    "variation.0.scale" for the first step of a `Chain`.

    >>> import jaxsas
    >>> rates = {"crossover_rate": [0.5, 1.0]}
    >>> list(sweep(jaxsas.get_problem("zdt1"), jaxsas.NSGA2(20), rates, evaluations=1000))
    [(0.5,), (1.0,)]
    """
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be an instance such as MOEADSAS(), got {algorithm!r}")
    if not isinstance(settings, Mapping):
        raise TypeError(f"settings must map names to lists of values, got {settings!r}")
    settings = {name: v.tolist() if hasattr(v, "tolist") else v for name, v in settings.items()}
    for name, values in settings.items():
        checks.choice("setting", name, (path for path, _, _ in walk(algorithm)))
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"settings[{name!r}] must be a list of values, got {values!r}")
        if len({value for value in values if isinstance(value, Hashable)}) < len(values):
            raise ValueError(
                f"settings[{name!r}] must be distinct numbers or names, got {values!r}"
            )
    grid = list(itertools.product(*settings.values()))
    variants = [
        with_values(algorithm, dict(zip(settings, point, strict=True)), checked=True)
        for point in grid
    ]
    many = isinstance(problem, list | tuple)
    problems: list[Any] = list(problem) if many else [problem]  # type: ignore[arg-type]

    def per_job(name: str, values: Sequence[Any]) -> list[Any]:
        if len(values) != len(problems):
            raise ValueError(
                f"{name} must have one entry per problem ({len(problems)}), got {len(values)}"
            )
        return [value for value in values for _ in grid]

    initial = options.get("initial")
    starts = initial if many and isinstance(initial, list) else [initial] * len(problems)
    options["initial"] = per_job("initial", starts)
    if many and isinstance(options.get("evaluations"), list | tuple):
        options["evaluations"] = per_job("evaluations", options["evaluations"])
    results = iter(minimize(per_job("problem", problems), variants * len(problems), **options))
    swept = [{point: next(results) for point in grid} for _ in problems]
    return swept if many else swept[0]
