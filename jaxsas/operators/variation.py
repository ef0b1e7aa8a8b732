"""Making children from parents. Each operator is a value that an algorithm takes as `variation`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsas.core import settings, shapes
from jaxsas.core.draws import Draws, fork
from jaxsas.core.precision import in_given_precision
from jaxsas.core.space import Space
from jaxsas.operators.formulas import REPAIRS, differential, polynomial, repair, simulated_binary


@dataclass(frozen=True)
class Variation(settings.Settings):
    """A way to make one child from each row of parents.

    For an operator of your own, subclass this as a frozen dataclass and write `__call__`. Fields
    that hold floats or arrays are traced, so changing or sweeping them compiles nothing.

    It gets whole rows, unless it is in a `ByKind`, is chained with operators for one kind, or has a
    class attribute such as `suits = ("permutations",)`. What it returns is made valid before it is
    evaluated.

    >>> @dataclass(frozen=True)
    ... class Midpoint(Variation):
    ...     def __call__(self, key, parents, space):
    ...         return (parents[0] + parents[1]) / 2
    """

    # The kinds of variable that it is for, as `ByKind` names them. With None it gets whole points.
    suits: ClassVar[tuple[str, ...] | None] = None
    # Whether it draws from the key under a name of its own, so that a chain need not split the key.
    _names_its_draws: ClassVar[bool] = False

    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        """The children, [child, variable].

        Args:
            key: A JAX key.
            parents: Arrays [child, variable]. An algorithm gives at least three: each child's base,
                its mate, and a third parent. A mutation reads the base alone.
            space: The bounds, `space.lower` and `space.upper`, each [1, variable].
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__")

    def siblings(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        """The children where the second half of the rows repeats the first half's pairs, swapped.

        A crossover can override this to give each pair two complementary children.
        """
        return self(key, parents, space)

    def _parents(
        self, parents: Sequence[Array], count: int, space: Space, most: int = 0
    ) -> list[Array]:
        if not isinstance(parents, tuple | list) or len(parents) < count:
            got = len(parents) if isinstance(parents, tuple | list) else type(parents).__name__
            raise ValueError(
                f"parents of {type(self).__name__} must be a tuple of at least {count} "
                f"[child, variable] arrays, got {got}"
            )
        used = [shapes.points("parents", X, space.lower.shape[1]) for X in parents[: most or count]]
        if len({len(X) for X in used}) > 1:
            raise ValueError(f"parents must have equally many rows, got {[len(X) for X in used]}")
        return used


@dataclass(frozen=True)
class Crossover(Variation):
    """A variation of two parents, whose siblings come from the same random numbers."""

    rate: float = settings.probability(1.0)

    @in_given_precision
    def siblings(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        halves = zip(*(jnp.split(X, 2) for X in self._parents(parents, 2, space)), strict=True)
        return jnp.concatenate([self(key, pair, space) for pair in halves])


@dataclass(frozen=True)
class SBX(Crossover):
    """Simulated binary crossover (Deb and Agrawal, 1995), clipped to the bounds.

    Half of the variables of base p and mate q become ((1 + b) p + (1 - b) q) / 2. The spread b has
    a random sign, and the size (2u)^(1 / (index + 1)) for a uniform u up to 1/2, and
    (2 - 2u)^(-1 / (index + 1)) above.

    Args:
        rate: The share of pairs that are crossed. The others give a copy of the base.
        index: The distribution index. A larger one keeps children nearer to their parents.

    >>> SBX(index=15)
    SBX(rate=1.0, index=15.0)
    """

    _names_its_draws = True
    suits = ("numbers",)

    index: float = settings.rate(20.0)

    @in_given_precision
    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        base, mate = self._parents(parents, 2, space)
        X = simulated_binary(Draws.named(key, "sbx"), base, mate, self.rate, self.index)
        return jnp.clip(X, space.lower, space.upper)


@dataclass(frozen=True)
class DE(Variation):
    """Differential evolution with binomial crossover (Storn and Price, 1997).

    From parents (p, q, r), a variable becomes p + scale (q - r) with probability `rate`, and at
    least one does. The others keep the value of p. With a fourth parent s, as GDE3 gives one, the
    variable becomes s + scale (q - r), which is DE/rand/1/bin.

    Args:
        scale: F, the length of the step.
        rate: CR, the crossover rate.
        repair: Where a variable that leaves the bounds goes. "clip" puts it on the bound,
            "between" draws it between the base and the bound, and "reset" draws it anywhere.

    >>> DE(scale=0.8)
    DE(scale=0.8, rate=1.0, repair='clip')
    """

    _names_its_draws = True
    suits = ("numbers",)

    scale: float = settings.rate(0.5)
    rate: float = settings.probability(1.0)
    repair: str = settings.option("clip", REPAIRS)

    @in_given_precision
    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        base, plus, minus, *start = self._parents(parents, 3, space, most=4)
        draws = Draws.from_key(key)
        X = differential(draws["de"], base, plus, minus, self.scale, self.rate, *start)
        return repair(draws["repair"], X, base, space, self.repair)


@dataclass(frozen=True)
class PolynomialMutation(Variation):
    """Polynomial mutation (Deb and Goyal, 1996) of the base.

    A mutated variable moves by s (upper - lower), where s = (2u)^(1 / (index + 1)) - 1 for a
    uniform u below 1/2, and 1 - (2 - 2u)^(1 / (index + 1)) above. An integer moves by at least 1.

    Args:
        rate: The probability that a variable mutates. By default 1 / n_var.
        index: The distribution index. A larger one makes shorter steps.
        bounded: Shorten the steps towards a near bound, as NSGA-II does. Otherwise they are
            clipped, as in MOEA/D-DE.

    >>> PolynomialMutation(rate=0.1)
    PolynomialMutation(rate=0.1, index=20.0, bounded=True)
    """

    _names_its_draws = True
    suits = ("numbers",)

    rate: float | None = settings.probability(None)
    index: float = settings.rate(20.0)
    bounded: bool = settings.switch(True)

    @in_given_precision
    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        (X,) = self._parents(parents, 1, space)
        rate = 1 / X.shape[1] if self.rate is None else self.rate
        draws = Draws.named(key, "mutation")
        return polynomial(draws, X, space, rate, self.index, bounded=self.bounded)


@dataclass(frozen=True, init=False, repr=False)
class Chain(Variation):
    """Operators in turn. Each one's children are the bases of the next; the other parents stay.

    >>> Chain(SBX(), PolynomialMutation()).steps[0]
    SBX(rate=1.0, index=20.0)
    """

    steps: tuple[Variation, ...] = settings.numbered_parts()

    def __init__(self, *steps: Variation) -> None:
        if not steps:
            raise ValueError("Chain needs at least one operator")
        flat: list[Variation] = []
        for step in steps:
            check_variation("each step of a Chain", step)
            flat += step.steps if type(step) is Chain else [step]
        object.__setattr__(self, "steps", tuple(flat))

    @property
    def suits(self) -> tuple[str, ...] | None:  # type: ignore[override]
        """The kinds that all steps suit. A step that does not say goes along with the others."""
        stated = [step.suits for step in self.steps if step.suits is not None]
        return (
            tuple(kind for kind in stated[0] if all(kind in kinds for kinds in stated))
            if stated
            else None
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.steps))})"

    @in_given_precision
    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        X = self._parents(parents, 1, space)[0]
        for at, step in enumerate(self.steps):
            X = checked_children(step, step(self._key(key, at), (X, *parents[1:]), space), X)
        return X

    @in_given_precision
    def siblings(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        X = self._parents(parents, 1, space)[0]
        for at, step in enumerate(self.steps):
            children = step.siblings(self._key(key, at), (X, *parents[1:]), space)
            X = checked_children(step, children, X)
        return X

    def _key(self, key: Array, at: int) -> Array:
        """The key for step `at`, forked unless the step's draws are already distinct by name."""
        kind = type(self.steps[at])
        alone = vars(kind).get("_names_its_draws") and kind not in map(type, self.steps[:at])
        return key if alone else fork(key, at)


def check_variation(name: str, value: object) -> Variation:
    if not isinstance(value, Variation):
        raise TypeError(
            f"{name} must be an operator such as SBX() or Chain(DE(), PolynomialMutation()), "
            f"or an instance of your own subclass of Variation, got {value!r}"
        )
    return value


def checked_children(operator: Variation, children: Array, base: Array) -> Array:
    if (shape := getattr(children, "shape", type(children).__name__)) != base.shape:
        raise ValueError(
            f"{type(operator).__name__} must give one child per row of its parents, "
            f"shape {base.shape}, got {shape}"
        )
    return children.astype(base.dtype)
