"""The description of an optimization problem."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxsas._backend.arrays import PyTree
from jaxsas.core import checks, labels
from jaxsas.core.rows import Rows, Values, assessed
from jaxsas.core.space import PERMUTATION, Space
from jaxsas.problems import arguments
from jaxsas.problems import data as leaves
from jaxsas.problems.columns import refuse_shared_names
from jaxsas.problems.functions import Functions, like_point
from jaxsas.problems.integers import refuse_overflow, traced_with_care
from jaxsas.problems.linear.problem_region import LinearRegion
from jaxsas.problems.linear.rows import Box, checked_linear
from jaxsas.problems.variables.choice import Choice
from jaxsas.problems.variables.codec import Variables, integer_kinds
from jaxsas.problems.variables.conditions import design_count
from jaxsas.problems.variables.tree import TreeVariables

LEAST_VALUES = 1000  # between the bounds of a continuous variable


class Problem:
    """Objectives to optimize over a box, or over named variables.

    No two variables, objectives or constraints may share a name. A constraint that returns True or
    False is refused. So is a traced function that draws from `np.random`, since JAX would freeze
    one draw. Ordinary Python is called in float64, on the calling thread, and may return a lone NaN
    for a failure. A value is taken for a penalty, and left out of normalisation, if it exceeds 1e5
    and a million times the others' range. With `jax.pure_callback`, float64 needs JAX's own
    `jax_enable_x64`.

    `repair` gets `data` if it has a parameter for it, and never a key. What it returns is clipped
    and rounded, and rows of `initial` that come with values are not repaired. The constraints get
    the key of a stochastic `fn` if they have a parameter for it. Ordinary Python gets a key as two
    32-bit words in a NumPy array, and a vectorized function gets one for each point.

    `catch` does not cover `repair`, and after a vectorized call raises, each of its points is
    called again alone. The first 200 characters of a message are its point's extra "exception".

    A row of `linear` holds to about 5e-7 of the sum of its terms' sizes in float32, so a large
    balance needs a larger `tolerance` or float64. It cannot hold a `Choice`, a `Permutation` or a
    conditional variable, and an empty region is refused. Integers stay whole, by a short local
    search that can fail on an exact sum of unequal weights; a known valid point is then used. A
    given point that misses `linear` is refused. Equalities are not probed for linearity if they
    have a callback, work only in float32, or have over a million coefficients. Inequalities
    and ordinary Python never are, so give those as `linear`. For an equality that proves linear,
    any `tolerance` beyond 1e-4 and beyond rounding is a band in which the search may move.

    Args:
        fn: Maps one decision vector to two or more objectives, or to an `Outcome`. None if the
            evaluations are made elsewhere, through `AskTell`.
        lower, upper: Finite bounds, one per variable. Equal bounds fix a variable.
        variables: In place of the bounds, a dict of `Real`, `Integer`, `Choice`, `Binary`,
            `Permutation` and `Simplex` by name, which may be nested. Each function then gets a
            dict of the same form, with their values.
        constraints: Maps a decision vector to values that are feasible at <= 0.
        maximize: A boolean per objective.
        integer: A boolean per variable. An integer in [0, 1] is a binary variable.
        traceable: False if the functions are ordinary Python and not JAX.
        name: For tables, plots and files.
        equalities: Maps a decision vector to values that are feasible within `tolerance` of 0.
            Those of a JAX problem that are linear are met as `linear` is.
        linear: A `scipy.optimize.LinearConstraint`, or a list of them, with a column for each
            column of X. Points are moved to meet them. One that `repair` moves out is infeasible.
        data: Arrays, or a pytree of them, passed to each function as a second argument.
            Problems that differ only in their data share one compilation. In float32, Python and
            int64 integers arrive as floats, unless they must stay whole, as an index must.
        vectorized: The functions take [point, variable] and return [point, value]. Ordinary Python
            gets the new points only, so their number varies.
        executor: Spreads the points of an ordinary Python problem over its workers.
        variable_names, objective_names: Carried into files and plots.
        front: Points on the true front, or a function that returns them, for `pareto_front`.
        stochastic: `fn` takes a random key as its last argument, a fresh one for each evaluation.
        common_noise: With `stochastic`, all the points of a generation get the same key.
        timeout: Seconds after which a call of ordinary Python is killed, and counts as a failed
            point. The calls are then made in worker processes, on copies of the function.
        repair: Maps a point to the one that is evaluated and stored in its place.
        catch: Types of exception. A call of ordinary Python that raises one is a failed point.
        constraint_names: One for each inequality, for tables and labelled values.
        version: Declares which code this is, such as "mesh-2". A checkpoint of the same version is
            trusted, and one of another is refused. Without it, ordinary Python is evaluated
            again at a few stored points whenever a run resumes.

    >>> import jax.numpy as jnp
    >>> problem = Problem(lambda x: jnp.array([x[0], 1 - x[0] + x[1]]), [0, 0], [1, 1])
    >>> problem.evaluate([0.25, 0.5]).tolist()
    [0.25, 1.25]
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        variables: Mapping[str, Any] | Variables | None = None,
        constraints: Callable[..., Any] | None = None,
        maximize: ArrayLike | None = None,
        integer: ArrayLike | None = None,
        traceable: bool = True,
        name: str | None = None,
        equalities: Callable[..., Any] | None = None,
        linear: Any = None,
        tolerance: float = 1e-4,
        data: PyTree = None,
        vectorized: bool = False,
        executor: Executor | None = None,
        variable_names: Sequence[str] | None = None,
        objective_names: Sequence[str] | None = None,
        front: ArrayLike | Callable[[], ArrayLike | None] | None = None,
        stochastic: bool = False,
        common_noise: bool = False,
        timeout: float | None = None,
        repair: Callable[..., Any] | None = None,
        catch: type[Exception] | Sequence[type[Exception]] = (),
        constraint_names: Sequence[str] | None = None,
        version: str | None = None,
    ) -> None:
        self.variables = named = arguments.variables(
            variables, lower, upper, integer, variable_names
        )
        if named is not None:
            lower, upper, integer = map(named.per_column, ("low", "high", "whole"))
            variable_names = named.names
        self.variable_names = arguments.names("variable_names", variable_names)
        self.objective_names = arguments.names("objective_names", objective_names)
        self.constraint_names = arguments.names("constraint_names", constraint_names) or None
        # Labelled bounds name the variables too, for matching other labelled input.
        self._labels = self.variable_names or labels.text_labels(lower) or labels.text_labels(upper)
        self.lower, self.upper = arguments.bounds(
            labels.by_name("lower", lower, self._labels),
            labels.by_name("upper", upper, self._labels),
        )
        arguments.check_length("variable_names", self.variable_names, self.n_var, "variable")
        refuse_shared_names(self.variable_labels, self.objective_names, self.constraint_names)
        integer = self.variables_by_name("integer", integer)
        self.integer = arguments.integer_mask(integer, self.lower, self.upper)
        self.linear = checked_linear(linear, self.n_var, named)
        self.fn, self.constraints, self.equalities = fn, constraints, equalities
        self.traceable = checks.flag("traceable", traceable) and fn is not None
        self.stochastic = checks.flag("stochastic", stochastic)
        self.common_noise = checks.flag("common_noise", common_noise)
        if common_noise and not stochastic:
            raise ValueError("common_noise needs stochastic=True, which gives fn its key")
        self.functions = Functions(
            fn,
            constraints,
            equalities,
            checks.flag("vectorized", vectorized),
            self.objective_names,
            named is None and bool(self.integer.any()),
            variables=named,
            stochastic=stochastic,
            common_noise=common_noise,
            timeout=arguments.timeout(timeout, self.traceable),
            repair=repair,
            catch=arguments.catch(catch, self.traceable),
            constraint_names=self.constraint_names,
        )
        self.tolerance = checks.real("tolerance", tolerance, 0)
        self.executor = arguments.executor(executor, self.traceable, vectorized)
        self.name = arguments.name(name, fn)
        if version is not None and not (isinstance(version, str) and version):
            raise TypeError(f"version must be a non-empty string, such as '1', got {version!r}")
        self.version = version
        # Ordinary Python is not called just to count its outputs: an evaluation may be costly.
        self.n_obj: int | None = None
        # For ordinary Python, an Outcome may yet bring constraints and extras.
        self.constrained = self.has_details = constraints is not None or equalities is not None
        self.constrained |= bool(self.constraint_names)
        maximize = self.objectives_by_name("maximize", maximize)
        self.maximize = None if maximize is None else arguments.booleans("maximize", maximize)
        self._front = front
        self.near: tuple[NDArray, float] | None = None  # as `Space` has it
        self._take(data)

    @classmethod
    def from_pymoo(cls, problem: Any, **options: Any) -> Problem:
        """Wrap a pymoo problem, with its constraints, types of variable and known front.

        Its function gets booleans for `vtype=bool` and integers for `vtype=int`. `options` go to
        `Problem`; with `executor`, the workers evaluate one point each at a time.

        A pymoo problem does not say that its variables are a permutation. So n integers from 0 to
        n - 1 or n need `variables=Permutation(n)`, or `integer=[True] * n` if values may repeat.
        A dict of kinds is joined into x in its order; for a mixed-variable problem, it replaces
        the variables that it names.
        """
        from jaxsas.problems.pymoo_adapter import arguments_for

        return cls(**arguments_for(problem, options))

    @classmethod
    def from_pytree(
        cls,
        fn: Callable[..., Any] | None,
        start: PyTree,
        *,
        radius: float,
        spread: float = 0.1,
        **options: Any,
    ) -> Problem:
        """Search the weights in a pytree, such as a list of layers or a Flax or Equinox model.

        `fn` gets trees like `start`, and `result.designs` gives them. Leaves that hold no floats
        are passed on unchanged. `options` go to `Problem`.

        For Flax NNX, pass the state from `nnx.split`, and merge it inside `fn`. A Python float
        inside an Equinox module is not searched. Weights arrive in the precision of the run, and
        `result.X` holds them in the order of `jax.tree.leaves`. `initial` takes a list of such
        trees.

        Args:
            radius: Each weight stays within this distance of its value in `start`.
            spread: The first population is `start`, and points within this share of the radius.

        >>> start = [(np.ones((2, 3)), np.zeros(3), "tanh")]
        >>> problem = Problem.from_pytree(lambda tree: tree[0][0].sum(axis=1), start, radius=1)
        >>> problem.n_var, problem.evaluate(start).tolist()
        (9, [3.0, 3.0])
        """
        for name in ("lower", "upper", "variables", "integer", "variable_names"):
            if name in options:
                raise TypeError(f"from_pytree takes no {name}: start and radius give the variables")
        if not (spread := checks.real("spread", spread, 0, 1)):
            raise ValueError("spread must be above 0, or the first members would all be the same")
        variables = TreeVariables(start, radius)
        problem = cls(fn, variables=variables, **options)
        problem.near = variables.start[None], spread
        return problem

    def decode(self, X: ArrayLike) -> Any:
        """What `fn` gets for one row of a result's `X`, or a list of those for several rows."""
        rows = np.asarray(X)
        checks.matrix("X", np.atleast_2d(rows), self.n_var)
        rows = rows if rows.dtype.kind == "f" else rows.astype(float)
        if rows.ndim == 1:
            return self.decode(rows[None])[0]
        return self.variables.designs(rows) if self.variables else list(self.exact(rows))

    @property
    def n_var(self) -> int:
        return len(self.lower)

    @property
    def point_count(self) -> int | None:
        """How many distinct points there are, or None if more than any budget could try."""
        counts, named = self._value_counts(), self.variables
        if named is not None and named.conditions:
            counts = np.array([design_count(counts, named.conditions, named.rest)])
        countable = np.log(counts).sum() < np.log(checks.MAX_EVALUATIONS)
        return int(counts.prod()) if countable else None

    @property
    def continuous(self) -> NDArray[np.bool_]:
        """Which variables have infinitely many values."""
        return np.isinf(self._value_counts())

    def with_data(self, data: PyTree, *, name: str | None = None) -> Problem:
        """Another instance of the same family of problems."""
        other = copy.copy(self)
        other.name = self.name if name is None else arguments.name(name, None)
        other._front = None
        other._take(data)
        return other

    def evaluate(self, X: Any) -> NDArray[np.float64]:
        """The objectives in float64, of one point [variable] or of many [point, variable].

        With named variables, a point may be a dict, and many a list of dicts or a table. The
        points are not repaired, and a stochastic problem gets the same keys in every call.
        """
        points = self.rows("X", X)
        rows = checks.matrix("X", np.atleast_2d(points), self.n_var)
        if self.variables is not None:
            self.variables.check("X", points)
            rows = self.exact(rows)
        if self.traceable:
            self._check_whole_numbers(np.dtype(np.float64))
            F = self.functions.uncompiled(rows, self.data_as(np.float64)).F
        else:
            F = self.functions.called(rows, self.data, self.executor).F
        return F[0] if points.ndim == 1 else F

    def mended(self, X: NDArray) -> NDArray:
        """Points after `repair`, if there is one, in their own precision and within the bounds.

        They are not moved to meet `linear`, which would undo the repair.
        """
        functions = self.functions
        if functions.repair is None or not len(X):
            return X

        def mend(x: NDArray) -> NDArray:
            returned = functions.call_python("repair", x, self.data)
            return like_point(x, self.rows("the output of repair", returned))

        points: Any = self.exact(X)
        if not self.traceable:
            points = mend(points) if functions.vectorized else np.stack(list(map(mend, points)))
            points = np.clip(np.where(np.isnan(points), X, points), self.lower, self.upper)
        with jax.enable_x64(X.dtype == np.float64):
            if self.traceable:  # through AskTell
                points = functions.mended(jax.numpy.asarray(X), self.data_as(X.dtype))
            return np.asarray(self.space(X.dtype).snap(points.astype(X.dtype), linear=False))

    def beyond_linear(self, X: Any, xp: Any = np) -> Any:
        """Constraint values [..., row] for the rows of `linear`, if `repair` may break them."""
        if self.linear is None or self.functions.repair is None:
            return X[..., :0]
        return self.linear.excess(X, xp) - self.tolerance

    def assessed(self, X: NDArray, values: Values) -> Rows:
        """Rows of points with their values and their violation."""
        judged = assessed(X, values, self.tolerance)
        if (beyond := self.beyond_linear(X)).size:
            with_rows = values._replace(G=np.concatenate([values.G, beyond], axis=1))
            judged["violation"] = assessed(X, with_rows, self.tolerance)["violation"]
        return judged

    def called(self, X: NDArray, keys: NDArray | None) -> Values:
        """What ordinary Python gives at a run's points."""
        return self.functions.called(self.exact(X), self.data, self.executor, keys)

    def pareto_front(self) -> NDArray[np.float64]:
        """A reference set [point, objective] on the true front."""
        if not self.has_front:
            raise ValueError(f"problem {self.name!r} has no known front; give it one with front=")
        return checks.matrix("front", self.objectives_by_name("front", self._front), self.n_obj)

    @property
    def has_front(self) -> bool:
        if callable(self._front):
            self._front = self._front()
        return self._front is not None

    def space(self, dtype: DTypeLike = np.float32) -> Space:
        """The bounds in `dtype`, rounded inwards so that no point ever lies outside them."""
        if self.variables is not None:
            self.variables.check_dtype(dtype)
        lower, upper, _ = self._box()
        info = np.finfo(dtype)  # type: ignore[arg-type]
        limit = np.where(self.integer, 2.0**info.nmant, float(info.max) / 4)
        for name, bound in (("lower", lower), ("upper", upper)):
            hint = f"is too large for {info.dtype}" + ("; use dtype='float64'" * (info.bits < 64))
            checks.refuse_where(name, bound, np.abs(bound) > limit, hint)
        low, high = lower.astype(dtype), upper.astype(dtype)
        inner_low = np.where(low < lower, np.nextafter(low, high), low)
        inner_high = np.where(high > upper, np.nextafter(high, inner_low), high)
        integer = self.integer[None] if self.integer.any() else None
        named = self.variables
        kinds = named.kinds(dtype) if named else integer_kinds(lower, upper, self.integer)
        near = self.near and tuple(np.asarray(part, dtype) for part in self.near)
        if kinds is not None and kinds.rest is not None:
            rest: Any = np.clip(kinds.rest, inner_low, inner_high)
            kinds = dataclasses.replace(kinds, rest=rest)
        space = Space(inner_low[None], inner_high[None], integer, kinds, near)  # type: ignore[arg-type]
        return self.linear_region.added_to(space)

    def exact(self, X: NDArray) -> NDArray[np.float64]:
        """A run's points in float64, with the bounds and steps that float32 cannot hold."""
        if self.variables is not None:
            return self.variables.exact(X)
        return np.clip(X.astype(np.float64), self.lower, self.upper)

    def rows(self, argument: str, given: Any) -> NDArray[np.float64]:
        """A user's points as numbers [..., variable]. Labelled input is matched by name."""
        if self.variables is not None:
            return self.variables.encode(argument, given)
        if isinstance(given, list):
            given = [self.variables_by_name(argument, row) for row in given]
        return checks.array(argument, self.variables_by_name(argument, given))

    def check_dtype(self, dtype: np.dtype) -> None:
        """Whether the bounds, the data and the functions can work in this precision."""
        self.space(dtype)
        self._check_resolution(dtype)
        if self.traceable:
            leaves.check_range(self.data, dtype, self._whole)
            if dtype == np.float64:
                self.functions.shapes(
                    self.n_var, leaves.abstract(self.data, dtype, self._whole), dtype
                )
            self._check_whole_numbers(np.dtype(dtype))

    def signs(self, n_obj: int) -> NDArray[np.float64]:
        """What turns each objective into one to minimise, and back."""
        return np.ones(n_obj) if self.maximize is None else np.where(self.maximize, -1.0, 1.0)

    def data_as(self, dtype: DTypeLike) -> PyTree:
        return leaves.converted(self.data, dtype, self._whole)

    @property
    def variable_labels(self) -> tuple[str, ...]:
        """The names by which a table's columns are matched to the variables."""
        return self._labels or labels.numbered("x", self.n_var)

    def variables_by_name(self, argument: str, given: Any) -> Any:
        """Labelled input in the order of the variables. Other input is returned as it is."""
        if labels.labels_of(given) is None:
            return given
        return labels.by_name(argument, given, self._labels, labels.numbered("x", self.n_var))

    def objectives_by_name(self, argument: str, given: Any) -> Any:
        """Labelled input in the order of the objectives. Other input is returned as it is."""
        return labels.objectives_by_name(argument, given, self.objective_names, self.n_obj)

    def check_objective_count(self, n_obj: int) -> None:
        arguments.check_length("maximize", self.maximize, n_obj, "objective")
        arguments.check_length("objective_names", self.objective_names, n_obj, "objective")

    def _check_whole_numbers(self, dtype: np.dtype) -> None:
        """A JAX function gets integers and numeric options in the run's precision."""
        for leaf in self.variables.leaves if self.variables else ():
            if isinstance(leaf.kind, Choice):
                leaf.kind.check_traced(f"variable {leaf.name!r}", dtype)
        data = leaves.abstract(self.data, dtype, self._whole)
        if self.integer.any() or any(leaf.dtype.kind == "i" for leaf in jax.tree.leaves(data)):
            data = self.data_as(dtype)
            refuse_overflow(self.functions, data, self._box(), self.variable_labels, dtype)

    def _check_resolution(self, dtype: np.dtype) -> None:
        """Far from zero, the dtype may hold only a few values of a continuous variable."""
        gap = np.spacing(np.maximum(np.abs(self.lower), np.abs(self.upper)).astype(dtype))
        held = (self.upper - self.lower) / gap.astype(float)
        in_float64 = held * np.finfo(dtype).eps / np.finfo(float).eps
        coarse = (
            np.isinf(self._value_counts()) & (held < LEAST_VALUES) & (in_float64 >= LEAST_VALUES)
        )
        if coarse.any():
            at = int(coarse.argmax())
            name = (self.variable_names or labels.numbered("x", self.n_var))[at]
            raise ValueError(
                f"{dtype} holds at most {held[at] + 1:.0f} values of {name} between "
                f"{self.lower[at]:.15g} and {self.upper[at]:.15g}; use dtype='float64', or let the "
                "variable be the distance from the lower bound"
            )

    def _value_counts(self) -> NDArray:
        """How many values each variable has: infinitely many if it is continuous."""
        whole = np.floor(self.upper) - np.ceil(self.lower) + 1
        counts = np.where(self.integer, whole, np.where(self.lower < self.upper, np.inf, 1))
        for _, kind, columns in self.variables.leaves if self.variables else ():
            if kind.step is not None:
                counts[columns] = round((kind.high - kind.low) / kind.step) + 1
            elif kind.block == PERMUTATION:
                counts[columns] = np.arange(kind.shape[0]) + 1
        return counts

    def _take(self, data: PyTree) -> None:
        self.data = leaves.as_arrays(data) if self.traceable else data
        probed = None
        if self.traceable:

            def trace(shapes: PyTree) -> Values:
                return self.functions.shapes(self.n_var, shapes, np.float32)

            self._whole = leaves.needed_whole(self.data, trace)
            shapes = leaves.abstract(self.data, np.float32, self._whole)

            def trace_with(variables: Variables) -> Values:
                functions = dataclasses.replace(self.functions, variables=variables)
                return functions.shapes(self.n_var, shapes, np.float32)

            values = (
                traced_with_care(self.variables, trace_with) if self.variables else trace(shapes)
            )
            self.n_obj, self.has_details = values.F.shape[1], bool(values.details)
            self.constrained = values.G.shape[1] + values.H.shape[1] > 0
            self.check_objective_count(self.n_obj)
            if values.H.shape[1]:
                probed = self.functions, self.data_as(np.float64)
        self.linear_region = LinearRegion(
            self.linear, self._box(), self.variables, probed, self.tolerance
        )

    def _box(self) -> Box:
        lower = np.where(self.integer, np.ceil(self.lower), self.lower)
        upper = np.where(self.integer, np.floor(self.upper), self.upper)
        step = self.variables.per_column("step") if self.variables else 0
        return Box(lower, upper, np.where(self.integer, 1.0, step))

    def __repr__(self) -> str:
        objectives = "" if self.n_obj is None else f", n_obj={self.n_obj}"
        return f"Problem({self.name!r}, n_var={self.n_var}{objectives})"
