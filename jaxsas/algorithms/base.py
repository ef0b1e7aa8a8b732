"""What every algorithm provides: settings, and pure `init`, `ask` and `tell` for one run."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike, NDArray

from jaxsas import checks
from jaxsas.operators import settings
from jaxsas.operators.decomposition import Subproblems, reaches_every_axis, weight_vectors
from jaxsas.operators.kinds import default_operators, suited_to
from jaxsas.operators.mating import random_members, tournament
from jaxsas.operators.primitives import (
    ACCELERATOR_BLOCK_BYTES,
    Population,
    Space,
    choose_kernels,
    take,
)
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


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["space", "subproblems", "preferred"],
    meta_fields=["kernels", "block_bytes", "relaxed"],
)
@dataclass(frozen=True)
class Setup:
    """What stays the same throughout a run and across seeds."""

    space: Space
    subproblems: Any  # Subproblems, or None for an algorithm without directions
    kernels: str
    preferred: Any = None  # given weights [objective, N] that leave out an end of the front
    block_bytes: int = ACCELERATOR_BLOCK_BYTES
    relaxed: bool = False  # whether SASPlus may meet constraints, and relaxes them

    @property
    def weights(self) -> Array:
        """The weight vectors of a `DirectedAlgorithm`, [N, objective]."""
        if self.subproblems is None:
            raise AttributeError("only the setup of a DirectedAlgorithm has weights")
        return self.subproblems.weights.T


@dataclass(frozen=True)
class Algorithm(settings.Settings):
    """Subclass this as a frozen dataclass, and `minimize` and `compare` can run it.

    Write `init`, `ask` and `tell`. The state is any pytree of arrays with a `population`.
    `ask` may return `(X, note)`, and `tell` then gets the note as a fifth argument. Fields that
    hold floats or arrays are traced, so changing them compiles nothing.

    Args:
        pop_size: The number of members. By default 100.
        variation: The operator that makes children, such as `Chain(DE(), PolynomialMutation())`.
            It takes the place of the algorithm's own, and of the settings that describe that.
        mutation_rate, mutation_index: Of the algorithm's own polynomial mutation.
    """

    label: ClassVar[str] = ""
    # Set where a run is mostly a long chain of tiny steps, which XLA can compile into one kernel.
    loop_bound: ClassVar[bool] = False
    # Set where the search stalls if all solutions lie in one direction from the ideal point.
    needs_conflict: ClassVar[bool] = False
    # For the memory estimate: how many arrays the size of the population a step may hold.
    populations_held: ClassVar[int] = 16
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
            cls.propose = Algorithm.propose  # type: ignore[method-assign]  # it would bypass them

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
        own = default_operators(self.mutation_rate) | {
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

    def propose(self, setup: Setup, state: Any, key: Array) -> tuple[Array, tuple[Any, ...]]:
        """`ask` as `minimize` calls it: the points, and any further arguments for `tell`."""
        asked = self.ask(setup, state, key)
        return (asked[0], asked[1:]) if isinstance(asked, tuple) else (asked, ())

    def unasked(self, note: Any) -> Any:
        """The note for `tell` when a refinement's points take the place of the asked ones."""
        return note

    def tell_step(self, setup: Setup, state: Any, children: Population, key: Array) -> Any:
        """`tell` without the work that ends a generation. `minimize` does not call it."""
        return self.tell(setup, state, children, key)

    def close_generation(self, setup: Setup, state: Any, key: Array) -> Any:
        """The work that ends a generation, for a loop of your own that calls `tell_step`."""
        return state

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
        """Points per `ask`, from 1 to `pop_size`."""
        return self.size

    @property
    def steps(self) -> int:
        """Asks per generation."""
        return self.size // self.batch_size

    @property
    def sensitive_to_scale(self) -> bool:
        """Whether objectives of unequal ranges give an uneven front."""
        return False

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
        kernels = choose_kernels(kernels)
        with jax.enable_x64(dtype == np.float64):
            space, preferred = jax.device_put(problem.space(dtype)), self._preferred(n_obj)
            preferred = None if preferred is None else jax.device_put(preferred.T.astype(dtype))
            return Setup(space, self._subproblems(n_obj, dtype, kernels), kernels, preferred)

    def caveat(self, n_obj: int) -> str | None:
        """A warning that every result of these settings should carry."""
        return None

    def for_problem(self, problem: Problem) -> Self:
        """With the settings checked against the problem, and in the order of its objectives."""
        return self

    def for_budget(
        self, problem: Problem, evaluations: int | None, least: int, resumed: Mapping[str, Any]
    ) -> Self:
        """With the settings that decide the shape of a run filled in, before it is planned.

        Args:
            least: How many members the rows of `initial` ask for.
            resumed: If the run carries on from a checkpoint, the values that were filled in then.
        """
        return self

    def for_run(self, n_var: int, evaluations: int | None) -> Self:
        """With the defaults that depend on the problem or the budget filled in."""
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


@dataclass(frozen=True)
class DirectedAlgorithm(Algorithm):
    """An algorithm with one weight vector per member."""

    weights: Any = settings.weight_table()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None and self.pop_size not in (None, len(self.weights)):
            raise ValueError(
                f"weights must have pop_size = {self.pop_size} rows, got {len(self.weights)}"
            )

    @property
    def size(self) -> int:
        return super().size if self.weights is None else len(self.weights)

    def for_problem(self, problem: Problem) -> Self:
        if self.weights is None:
            return self
        table = checks.matrix("weights", self.weights, problem.n_obj)
        columns = dict(zip(getattr(self.weights, "labels", ()), table.T, strict=False))
        ordered = problem.objectives_by_name("weights", columns)
        return self if ordered is columns else dataclasses.replace(self, weights=ordered)

    def _weight_vectors(self, n_obj: int) -> NDArray:
        if self.weights is None:
            return weight_vectors(self.size, n_obj)
        return checks.matrix("weights", self.weights, n_obj)

    def caveat(self, n_obj: int) -> str | None:
        if self.sensitive_to_scale or self._preferred(n_obj) is None:
            return None
        return (
            f"the weights leave out an end of the front, so {self.name} could not measure the "
            "front's extent, and the region that they select is approximate; add the axes as "
            "rows of weights, or use SASPlus"
        )

    @property
    def seeks_whole_front(self) -> bool:
        return self.weights is None or reaches_every_axis(np.array(self.weights))

    def _preferred(self, n_obj: int) -> NDArray | None:
        return None if self.seeks_whole_front else checks.matrix("weights", self.weights, n_obj)

    def _decomposition(self, n_obj: int) -> str:
        return "tchebycheff"

    def _places(self, n_obj: int, kernels: str) -> int:
        """How many nearest weight vectors to list for each."""
        return 1

    def _subproblems(self, n_obj: int, dtype: np.dtype, kernels: str) -> Subproblems:
        weights = self._weight_vectors(n_obj).astype(dtype)
        return Subproblems.tabulate(
            weights, self._decomposition(n_obj), self._places(n_obj, kernels)
        )
