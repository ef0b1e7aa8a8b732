"""What `minimize` may ask of an algorithm beyond its core. Most algorithms override none of it."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

from jax import Array

from jaxsas.algorithms.setup import Setup
from jaxsas.core import settings
from jaxsas.core.population import Population
from jaxsas.problems.problem import Problem


def has_outcome(method: Callable[..., Any]) -> bool:
    return has_parameter(method, "outcome")


def has_parameter(method: Callable[..., Any], name: str) -> bool:
    """It is asked at every step, so it is quicker than `inspect.signature`."""
    code = getattr(inspect.unwrap(method), "__code__", None)
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount] if code else ()
    return name in names


@dataclass(frozen=True)
class Hooks(settings.Settings):
    """Fitting settings to a call, advice for the runner, and other forms of `ask` and `tell`."""

    # Set where the search stalls if all solutions lie in one direction from the ideal point.
    needs_conflict: ClassVar[bool] = False
    # For the memory estimate: how many arrays the size of the population a step may hold.
    populations_held: ClassVar[int] = 16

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
        return self

    def caveat(self, n_obj: int) -> str | None:
        """A warning that every result of these settings should carry."""
        return None

    @property
    def sensitive_to_scale(self) -> bool:
        """Whether objectives of unequal ranges give an uneven front."""
        return False

    @property
    def loop_bound(self) -> bool:
        """Whether a run is mostly a long chain of tiny steps, which XLA can make one kernel."""
        return False

    @property
    def accelerator_remedy(self) -> str | None:
        """What to use on an accelerator, if a generation here is many small, dependent steps."""
        return None

    def averages_noise(self, setup: Setup) -> bool:
        """Whether it reports means of fresh draws. If not, the run measures its members again."""
        return False

    def recall(self, setup: Setup, state: Any, earlier: Population) -> Any:
        """The first state, once it has seen the evaluations that `initial` holds beyond it.

        They are those that the first population had no place for, and the failed ones. The best
        come first. It is called after `init` if there are any, and `setup.recalled` counts them.
        """
        return state

    def unasked(self, note: Any) -> Any:
        """The note for `tell` when a refinement's points take the place of the asked ones."""
        return note

    if TYPE_CHECKING:  # `Algorithm` has these

        def init(self, setup: Setup, population: Population) -> Any: ...
        def ask(self, setup: Setup, state: Any, key: Array) -> Any: ...
        def tell(self, setup: Setup, state: Any, children: Population, key: Array) -> Any: ...

    def propose(self, setup: Setup, state: Any, key: Array) -> tuple[Array, tuple[Any, ...]]:
        """`ask` as `minimize` calls it: the points, and any further arguments for `tell`."""
        asked = self.ask(setup, state, key)
        return (asked[0], asked[1:]) if isinstance(asked, tuple) else (asked, ())

    def tell_step(self, setup: Setup, state: Any, children: Population, key: Array) -> Any:
        """`tell` without the work that ends a generation. `minimize` does not call it."""
        return self.tell(setup, state, children, key)

    def close_generation(self, setup: Setup, state: Any, key: Array) -> Any:
        """The work that ends a generation, for a loop of your own that calls `tell_step`."""
        return state


def recalls(algorithm: Hooks) -> bool:
    """Whether it has a use for earlier evaluations beyond its first population."""
    return type(algorithm).recall is not Hooks.recall


def takes_outcome(algorithm: Hooks) -> bool:
    """Whether its `init` or `tell` wants each constraint's value and the extras."""
    return has_outcome(algorithm.init) or has_outcome(algorithm.tell)
