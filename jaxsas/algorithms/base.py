"""What every algorithm provides: settings, and pure `init`, `ask` and `tell` for one run."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike, NDArray

from jaxsas._backend.arrays import take
from jaxsas._backend.forms import using
from jaxsas._backend.pool import Subproblems
from jaxsas.algorithms.hooks import Hooks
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
TRACED_METHODS = ("init", "ask", "propose", "tell", "tell_step", "close_generation", "population")


@dataclass(frozen=True)
class Algorithm(Hooks):
    """Subclass this as a frozen dataclass, and `minimize` and `compare` can run it.

    Write `init`, `ask` and `tell`. The state is any pytree of arrays with a `population`.
    Make children with `breed` or `vary`. Fields that hold floats or arrays are traced, so changing
    them compiles nothing.

    `ask` may return `(X, note)`, and `tell` then gets the note as a fifth argument. If `init` or
    `tell` has a parameter `outcome`, it gets the new points' `Outcome`, with each constraint's
    value and the numeric extras.

    Args:
        pop_size: The number of members. By default 100.
        variation: The operator that makes children, such as `Chain(DE(), PolynomialMutation())`.
            It takes the place of the algorithm's own, and of the settings that describe that.
        mutation_rate, mutation_index: Of the algorithm's own polynomial mutation.
    """

    label: ClassVar[str] = ""
    # The settings that describe the algorithm's own variation, and so contradict a given one.
    variation_settings: ClassVar[tuple[str, ...]] = ("mutation_rate", "mutation_index")

    pop_size: int | None = settings.count(None, 4, checks.MAX_POPULATION, positional=True)
    mutation_rate: float | None = settings.probability(None)
    mutation_index: float = settings.rate(20.0)
    variation: Variation | None = settings.part(check_variation)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.label = vars(cls).get("label", cls.__name__)
        if "propose" not in vars(cls) and {"ask", "tell"} & set(vars(cls)):
            cls.propose = Hooks.propose  # type: ignore[method-assign]  # an inherited one would bypass them
        for name in TRACED_METHODS:
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, _for_kernels_of_setup(method))

    def __post_init__(self) -> None:
        super().__post_init__()
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name in self.unused_settings and (
                isinstance(value, jax.core.Tracer) or value != field.default
            ):
                raise ValueError(
                    f"{field.name}={value!r} describes {self.label}'s own variation, which "
                    f"variation={self.variation!r} replaces; give one or the other"
                )

    def init(self, setup: Setup, population: Population) -> Any:
        """The state of a run that starts from `pop_size` evaluated members."""
        raise NotImplementedError

    def ask(self, setup: Setup, state: Any, key: Array) -> Any:
        """The next points to evaluate, [batch_size, variable], or a pair of them and a note."""
        raise NotImplementedError

    def tell(self, setup: Setup, state: Any, children: Population, key: Array) -> Any:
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
        own = default_operators(setup.space, self.mutation_rate) | {
            "numbers": default or self.default_variation()
        }
        operator = suited_to(setup.space, self.variation, own)
        X = (operator.siblings if siblings else operator)(key, parents, setup.space)
        X = checked_children(operator, X, base)
        return X if self.variation is None else setup.space.snap(X)

    def breed(
        self, setup: Setup, key: Array, X: Array, merits: Any = None, *, among: Any = None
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
        """The operator to use if no `variation` is given."""
        return Chain(SBX(), self._mutation())

    @property
    def unused_settings(self) -> tuple[str, ...]:
        """The names of the settings that a given `variation` has replaced."""
        return self.variation_settings if isinstance(self.variation, Variation) else ()

    def population(self, setup: Setup, state: Any) -> Population:
        """The `pop_size` members to report."""
        return state.population

    def diagnostics(self, state: Any) -> dict[str, Array]:
        """Scalars to record in the history."""
        return {}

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
            return Setup(space, self._subproblems(n_obj, dtype, kernels), kernels, preferred)

    def for_run(self, n_var: int, evaluations: int | None) -> Self:
        unset = self.mutation_rate is None and not self.unused_settings
        rate = 1 / n_var if unset else self.mutation_rate
        return dataclasses.replace(self, pop_size=self.size, mutation_rate=rate)

    def _subproblems(self, n_obj: int, dtype: np.dtype, kernels: str) -> Subproblems | None:
        return None

    def _preferred(self, n_obj: int) -> NDArray | None:
        return None

    def _mutation(self, *, bounded: bool = True) -> PolynomialMutation:
        return PolynomialMutation(
            rate=self.mutation_rate, index=self.mutation_index, bounded=bounded
        )


def _for_kernels_of_setup(method: Callable[..., Any]) -> Callable[..., Any]:
    """The method, with every operator that it calls traced for `setup.kernels`."""

    @functools.wraps(method)
    def traced(self: Algorithm, setup: Setup, *arguments: Any, **named: Any) -> Any:
        with using(getattr(setup, "kernels", None)):
            return method(self, setup, *arguments, **named)

    return traced
