"""Everything that one call of a simulation gives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxsas.core.rows import EXTRAS


class Outcome(NamedTuple):
    """What `fn` may return in place of its objectives, so that one call gives everything.

    Of a JAX function, the reported members are evaluated once more for these values, outside the
    budget. If it is stochastic or calls back into Python, they are recorded during the run instead.

    Args:
        objectives: Two or more.
        constraints: Values that are feasible at <= 0.
        equalities: Values that are feasible within the problem's `tolerance` of 0.
        extras: Numbers, flags or arrays by name, and from ordinary Python also text. The search
            ignores them, and the result holds them.

    >>> import jaxsas
    >>> def simulate(x):
    ...     return Outcome([x[0], 1 - x[0] + x[1]], 0.2 - x[0], extras={"heat": 300 + x[1]})
    >>> problem = jaxsas.Problem(simulate, [0, 0], [1, 1])
    >>> result = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=200)
    >>> result.constraints.shape, result.extras["heat"].shape
    ((1, 20, 1), (1, 20))
    """

    objectives: Any
    constraints: Any = None
    equalities: Any = None
    extras: Mapping[str, Any] | None = None


def parts_of(returned: object) -> dict[str, Any]:
    """What `fn` returned, under "fn", "constraints", "equalities" and "extras/NAME"."""
    if not isinstance(returned, Outcome):
        return {"fn": returned}
    extras = {} if returned.extras is None else returned.extras
    if not isinstance(extras, Mapping):
        raise TypeError(f"extras must be a dict of values by name, got {type(extras).__name__}")
    for name in extras:
        if not (isinstance(name, str) and name and name.isprintable()):
            raise TypeError(f"the names in extras must be non-empty, printable text, got {name!r}")
    optional = {"constraints": returned.constraints, "equalities": returned.equalities}
    optional |= {EXTRAS + name: value for name, value in extras.items()}
    return {"fn": returned.objectives} | {n: v for n, v in optional.items() if v is not None}
