"""What every algorithm provides: settings, and pure `init`, `ask` and `tell` for one run."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike, NDArray

from jaxsas._backend.arrays import PyTree, take
from jaxsas._backend.forms import using
from jaxsas._backend.lists.pool import Subproblems
from jaxsas.algorithms.setup import Setup
from jaxsas.core import checks, settings
from jaxsas.core.population import Population
from jaxsas.operators.by_kind import default_operators, suited_to
from jaxsas.operators.mating import random_members, tournament
from jaxsas.operators.selection import check_kernels
from jaxsas.operators.variation import (
    SBX,
    Chain,
    PolynomialMutation,
    Variation,
    check_variation,
    checked_children,
)
from jaxsas.problems.problem import Problem

DEFAULT_POP_SIZE = 100
TRACED_METHODS = ("init", "ask", "tell", "population")


class Traits(NamedTuple):
    """Facts about an algorithm, by which the runner warns, plans memory and compiles."""

    sensitive_to_scale: bool = False  # objectives of unequal ranges give an uneven front
    needs_conflict: bool = False  # it stalls if all solutions lie in one direction from the ideal
    averages_noise: bool = False  # it reports means of fresh draws, so the runner need not
    loop_bound: bool = False  # a run is mostly a chain of tiny steps, which XLA can make one kernel
    accelerator_remedy: str | None = None  # what to use there, if it makes many dependent steps
    populations_held: int = 16  # the most arrays of the population's size that a step holds


@dataclass(frozen=True)
class Algorithm(settings.Settings):
    """Subclass this as a frozen dataclass, and `minimize` and `compare` can run it.

    Write `init`, `ask` and `tell`. The state is any pytree of arrays with a `population`.
    Make children with `breed` or `vary`. Fields that hold floats or arrays are traced, so changing
    them compiles nothing.

    `ask` may return `(X, note)`, and `tell` then gets the note as a fifth argument. If `init` or
    `tell` has a parameter `outcome`, it gets the new points' `Outcome`, with each constraint's
    value and the numeric extras.

    You can also override `default_variation`, `name`, `batch_size`, `population`, `diagnostics`,
    `for_run`, `recall`, `unasked` and `traits`. A float whose value your code needs is compiled in
    as a constant, as integers and strings always are. A point with NaN from `ask` counts as failed.
    In an `outcome`, a value that is not known is NaN, and such an algorithm cannot run with a
    refinement. Under noise, a parameter `excess` gets [point, constraint]: by how much each limit
    is exceeded, or negative where there is room.

    Args:
        pop_size: The number of members. By default 100.
        variation: The operator that makes children, such as `Chain(DE(), PolynomialMutation())`.
            It takes the place of the algorithm's own, and of the settings that describe that, so
            it is an error to give one of those too.
        mutation_rate, mutation_index: Of the algorithm's own polynomial mutation.
    """

    label: ClassVar[str] = ""
    # The settings that describe the algorithm's own variation, and so contradict a given one.
    _variation_settings: ClassVar[tuple[str, ...]] = ("mutation_rate", "mutation_index")

    pop_size: int | None = settings.count(None, 4, checks.MAX_POPULATION, positional=True)
    mutation_rate: float | None = settings.probability(None)
    mutation_index: float = settings.rate(20.0)
    variation: Variation | None = settings.part(check_variation)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.label = vars(cls).get("label", cls.__name__)
        for name in TRACED_METHODS:
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, _for_kernels_of_setup(method))

    def __post_init__(self) -> None:
        super().__post_init__()
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name in replaced_settings(self) and (
                isinstance(value, jax.core.Tracer) or value != field.default
            ):
                raise ValueError(
                    f"{field.name}={value!r} describes {self.label}'s own variation, which "
                    f"variation={self.variation!r} replaces; give one or the other"
                )

    def init(self, setup: Setup, population: Population) -> PyTree:
        """The state of a run that starts from `pop_size` evaluated members."""
        raise NotImplementedError

    def ask(self, setup: Setup, state: PyTree, key: Array) -> PyTree:
        """The next points to evaluate, [batch_size, variable], or a pair of them and a note."""
        raise NotImplementedError

    def tell(self, setup: Setup, state: PyTree, children: Population, key: Array) -> PyTree:
        """The state after those points have been evaluated."""
        raise NotImplementedError

    def vary(
        self,
        setup: Setup,
        key: Array,
        parents: Sequence[Array],
        *,
        siblings: bool = False,
        default: Variation | None = None,
    ) -> Array:
        """One child for each row of the parents. Every algorithm makes its children here.

        Args:
            parents: Arrays [child, variable]: each child's base, its mate, and a third parent
                for operators such as DE. Without a third, the mate of the row before serves.
            siblings: Whether the second half of the rows repeats the first half's pairs, swapped.
            default: The operator to use if no `variation` is given, for an algorithm whose own
                changes during the run. By default `default_variation()`.
        """
        if not isinstance(parents, tuple | list) or len(parents) < 2:
            raise ValueError("parents must be a tuple of two or three [child, variable] arrays")
        base, mate, *others = parents
        parents = (base, mate, *(others or [jnp.roll(mate, 1, axis=0)]))
        by_kind = default_operators(setup.space, self.mutation_rate)
        by_kind["numbers"] = default or self.default_variation()
        operator = suited_to(setup.space, self.variation, by_kind)
        X = (operator.siblings if siblings else operator)(key, parents, setup.space)
        X = checked_children(operator, X, base)
        return X if self.variation is None else setup.space.snap(X)

    def breed(
        self,
        setup: Setup,
        key: Array,
        X: Array,
        merits: Array | tuple[Array, ...] | None = None,
        *,
        among: Array | int | None = None,
    ) -> Array:
        """`batch_size` children of rows of `X`, which are paired off and have two children each.

        Args:
            merits: Parents win a `tournament` by these: a number per row, or a tuple of such
                arrays, less being better. Without them, parents are drawn uniformly.
            among: Without merits, draw from this many first rows only.
        """
        count = max(self.batch_size + self.batch_size % 2, 4)  # one pair has no third parent
        if merits is None:
            chosen = random_members(key, len(X) if among is None else among, count)
        else:
            chosen = tournament(key, merits, count)
        bases = take(X, chosen)
        mates = jnp.concatenate(jnp.split(bases, 2)[::-1])
        return self.vary(setup, key, (bases, mates), siblings=True)[: self.batch_size]

    def default_variation(self) -> Variation:
        """The operator to use if no `variation` is given.

        By default `Chain(SBX(), PolynomialMutation())`. `NSGA2` has `SBX(rate=0.9)`, so use that
        for a fair comparison with it.
        """
        return Chain(SBX(), self._mutation())

    def population(self, setup: Setup, state: PyTree) -> Population:
        """The `pop_size` members to report."""
        return state.population

    def diagnostics(self, state: PyTree) -> dict[str, Array]:
        """Scalars to record in the history."""
        return {}

    def recall(self, setup: Setup, state: PyTree, earlier: Population) -> PyTree:
        """The first state, once it has seen the evaluations that `initial` holds beyond it.

        They are those that the first population had no place for, and the failed ones. The best
        come first. It is called after `init` if there are any, and `setup.recalled` counts them.
        Of the built-in algorithms, only `SASPlus` learns from them.
        """
        return state

    def unasked(self, note: PyTree) -> PyTree:
        """The note for `tell` when a refinement's points take the place of the asked ones.

        `note` is None if `ask` gives none, and `tell` gets no note if this returns None.
        """
        return note

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def name(self) -> str:
        """The label in tables and plots. By default the name of the class."""
        return self.label

    @property
    def size(self) -> int:
        """The population size in force."""
        return self.pop_size or DEFAULT_POP_SIZE

    @property
    def batch_size(self) -> int:
        """Points per `ask`. It may be more or less than `pop_size`."""
        return self.size

    @property
    def steps(self) -> int:
        """Asks per generation."""
        return max(1, self.size // self.batch_size)

    def setup(
        self,
        problem: Problem,
        *,
        dtype: DTypeLike = np.float32,
        kernels: str | None = None,
        n_obj: int | None = None,
    ) -> Setup:
        """Bounds, weights and neighbourhoods. Call it once, outside `jit`."""
        n_obj = n_obj or problem.n_obj
        if n_obj is None:
            raise ValueError("n_obj must be given for a problem that JAX does not trace")
        dtype = checks.float_dtype(dtype)
        kernels = check_kernels(kernels)
        with jax.enable_x64(dtype == np.float64), using(kernels):
            space, preferred = jax.device_put(problem.space(dtype)), self._preferred(n_obj)
            preferred = None if preferred is None else jax.device_put(preferred.T.astype(dtype))
            return Setup(space, self._subproblems(n_obj, dtype), kernels, preferred)

    def for_run(
        self, n_var: int, evaluations: int | None, problem: Problem | None = None, least: int = 0
    ) -> Self:
        """A copy with the defaults that depend on the problem or the budget filled in.

        `minimize` calls this once, before `setup`. A run that resumes keeps the counts that were
        filled in at its start, while its rates follow the present budget.

        Args:
            evaluations: The budget, or None if there is none.
            problem: With it, settings are checked against the problem and matched to its names.
            least: How many members the rows of `initial` ask for.
        """
        # Where variables are of several kinds, each kind's operator has a default rate of its own.
        by_kind = problem is not None and problem.space(float).kinds is not None
        unset = self.mutation_rate is None and not (by_kind or replaced_settings(self))
        rate = 1 / n_var if unset else self.mutation_rate
        return dataclasses.replace(self, pop_size=self.size, mutation_rate=rate)

    def _subproblems(self, n_obj: int, dtype: np.dtype) -> Subproblems | None:
        return None

    def _preferred(self, n_obj: int) -> NDArray | None:
        return None

    def _mutation(self, *, bounded: bool = True) -> PolynomialMutation:
        return PolynomialMutation(
            rate=self.mutation_rate, index=self.mutation_index, bounded=bounded
        )


def replaced_settings(algorithm: Algorithm) -> tuple[str, ...]:
    """The names of the settings that a given `variation` has made void."""
    return algorithm._variation_settings if isinstance(algorithm.variation, Variation) else ()


def has_parameter(function: Callable[..., object], name: str) -> bool:
    return name in inspect.signature(function).parameters


def takes_outcome(algorithm: Algorithm) -> bool:
    """Whether its `init` or `tell` wants each constraint's value and the extras."""
    return any(has_parameter(method, "outcome") for method in (algorithm.init, algorithm.tell))


def _for_kernels_of_setup(method: Callable[..., Any]) -> Callable[..., Any]:
    """The method, with every operator that it calls traced for `setup.kernels`."""

    @functools.wraps(method)
    def traced(self: Algorithm, setup: Setup, *arguments: Any, **named: Any) -> Any:
        with using(getattr(setup, "kernels", None)):
            return method(self, setup, *arguments, **named)

    return traced
