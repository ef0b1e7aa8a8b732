"""pymoo problems as arguments for `Problem`. pymoo itself is never imported."""

import math
import threading
from collections.abc import Callable, Hashable, Mapping
from functools import partial, reduce
from operator import getitem
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jaxsas._backend.arrays import PyTree
from jaxsas.core import checks
from jaxsas.problems.variables.choice import Choice
from jaxsas.problems.variables.codec import Design, Variables
from jaxsas.problems.variables.kinds import Binary, Integer, Real, Variable

PymooProblem: TypeAlias = Any
PymooVariable: TypeAlias = Any
Arguments = dict[str, Any]  # for `Problem`, by keyword
ToRows = Callable[..., NDArray]  # from what our functions get to the rows that pymoo evaluates


class _Evaluator:
    """pymoo computes objectives and constraints together, so one call serves all three."""

    def __init__(self, problem: PymooProblem, convert: ToRows, vectorized: bool) -> None:
        self.problem, self.convert, self.vectorized = problem, convert, vectorized
        self._last = threading.local()

    def __reduce__(self) -> tuple[object, ...]:  # a thread's own values cannot be pickled
        return type(self), (self.problem, self.convert, self.vectorized)

    def objectives(self, X: NDArray | Design) -> NDArray:
        values = self.problem.evaluate(self.convert(X), return_as_dictionary=True)
        self._last.values = values if self.vectorized else {k: v[0] for k, v in values.items()}
        return self._last.values["F"]

    def front(self) -> NDArray | None:
        try:
            return self.problem.pareto_front()
        except Exception:  # some need reference directions, and some a download
            return None

    def inequalities(self, X: NDArray) -> NDArray:
        return self._last.values["G"]

    def equalities(self, X: NDArray) -> NDArray:
        return self._last.values["H"]


def _variable_type(problem: PymooProblem) -> type:
    """bool, int or float, whichever way NumPy spells it."""
    try:
        kind = np.dtype(problem.vtype).kind
    except TypeError:
        return float
    return {"b": bool, "i": int, "u": int}.get(kind, float)


def arguments_for(problem: PymooProblem, options: Arguments) -> Arguments:
    """The arguments of a `Problem` that wraps pymoo's. The caller's `options` take precedence."""
    if not all(hasattr(problem, name) for name in ("evaluate", "xl", "xu", "n_ieq_constr")):
        raise TypeError(f"from_pymoo needs a pymoo problem, got {problem!r}")
    vectorized = options.get("vectorized", options.get("executor") is None)
    declared = options.get("variables")
    space: Arguments
    convert: ToRows
    if getattr(problem, "vars", None):
        space, vectorized = {"variables": _mixed_variables(problem.vars, declared or {})}, False
        convert = partial(_mixed_row, list(problem.vars))
    elif declared is not None:
        space = {"variables": declared if isinstance(declared, Mapping) else {"x": declared}}
        named = Variables(space["variables"])
        if len(named.names) != problem.n_var:
            raise ValueError(
                f"variables must hold the pymoo problem's {problem.n_var} values, "
                f"got {len(named.names)}"
            )
        convert = partial(_joined_rows, named)
    else:
        space, convert = _box(problem, options)
        if "integer" not in options and _variable_type(problem) is int:
            _refuse_possible_permutation(space["lower"], space["upper"], problem.n_var)
    evaluator = _Evaluator(problem, convert, vectorized)
    return {
        "fn": evaluator.objectives,
        "constraints": evaluator.inequalities if problem.n_ieq_constr else None,
        "equalities": evaluator.equalities if problem.n_eq_constr else None,
        "traceable": False,
        "vectorized": vectorized,
        "name": problem.name(),
        "objective_names": [f"f{i + 1}" for i in range(problem.n_obj)],
        "front": evaluator.front,
        **space,
        **{name: value for name, value in options.items() if name != "variables"},
    }


def _box(problem: PymooProblem, options: Arguments) -> tuple[Arguments, ToRows]:
    vtype = _variable_type(problem)
    bits, integer = (
        vtype is bool,
        options.get("integer", np.full(problem.n_var, vtype is not float)),
    )
    space = {
        "lower": np.zeros(problem.n_var) if bits and problem.xl is None else problem.xl,
        "upper": np.ones(problem.n_var) if bits and problem.xu is None else problem.xu,
        "integer": integer,
    }
    return space, partial(_typed_rows, vtype if np.all(integer) else float)


def _refuse_possible_permutation(lower: NDArray, upper: NDArray, n: int) -> None:
    """Refuse n integers from 0 to n - 1, since pymoo does not say if they are a permutation.

    The upper bound n counts too, as pymoo's own tour has it.
    """
    if n > 1 and np.all(np.equal(lower, 0)) and np.isin(upper, (n - 1, n)).all():
        raise ValueError(
            f"the {n} integer variables of this pymoo problem could be a permutation, which it "
            f"does not say; pass variables=Permutation({n}) if they are, or integer=[True] * {n} "
            "if values may repeat"
        )


def _typed_rows(vtype: type, X: NDArray) -> NDArray:
    return np.atleast_2d(X if vtype is float else X.round().astype(vtype))


def _joined_rows(named: Variables, design: PyTree) -> NDArray:
    """The declared values side by side, in the narrowest type that holds them all."""
    values = [reduce(getitem, leaf.path, design) for leaf in named.leaves]
    pairs = zip(values, named.leaves, strict=True)
    return np.hstack([np.reshape(value, (-1, math.prod(leaf.kind.shape))) for value, leaf in pairs])


def _mixed_row(keys: list[Hashable], design: Design) -> NDArray:
    return np.array([{key: design[str(key)] for key in keys}], object)


def _mixed_variables(
    theirs: dict[Hashable, PymooVariable], declared: object
) -> dict[str, Variable]:
    """Our variables for pymoo's. Any that the caller `declared`, as for a log scale, are kept."""
    names = [str(key) for key in theirs]
    if not isinstance(declared, Mapping):
        raise TypeError(f"variables must be a dict for a mixed-variable problem, got {declared!r}")
    for name in declared:
        checks.choice("variable", name, names)
    pairs = zip(names, theirs.values(), strict=True)
    return {name: declared.get(name) or _kind_of(name, variable) for name, variable in pairs}


def _kind_of(name: str, theirs: PymooVariable) -> Variable:
    kinds = [kind.__name__ for kind in type(theirs).__mro__]
    if "Choice" in kinds:
        return Choice(theirs.options)
    if "Binary" in kinds:
        return Binary()
    if "Integer" in kinds or "Real" in kinds:
        return (Integer if "Integer" in kinds else Real)(*theirs.bounds)
    raise TypeError(
        f"variable {name!r} must be pymoo's Real, Integer, Choice or Binary, got {theirs!r}; "
        "declare it with variables="
    )
