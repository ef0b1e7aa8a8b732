"""A user's own indicator, and what an indicator's label says about it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas import indicators
from jaxsas.core import checks
from jaxsas.core.shapes import AnyArray

TITLES = {"igd": "IGD", "igd_plus": "IGD+", "hypervolume": "Hypervolume"}
MAXIMIZED = " (max)"  # ends a label, so that a score keeps its direction wherever it goes


@dataclass(frozen=True)
class Indicator:
    """A score of your own for `compare`.

    Args:
        fn: Maps one run's feasible objectives [point, objective] and the reference set to a
            number. Both have the problem's own signs. It is not called for an infeasible run.
        name: For tables, plots and files. By default the function's name.
        maximize: Whether more is better.

    >>> Indicator(lambda F, reference: np.ptp(F, axis=0).sum(), name="extent", maximize=True).label
    'extent (max)'
    """

    fn: Callable[[NDArray, NDArray], float | np.number | AnyArray]
    name: str = field(default="", kw_only=True)
    maximize: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        try:
            inspect.signature(self.fn).bind("F", "reference")
        except TypeError:
            raise TypeError(
                f"an indicator must be a function of (F, reference), got {self.fn!r}"
            ) from None
        except ValueError:  # compiled functions may have no signature
            pass
        checks.flag("maximize", self.maximize)
        if not isinstance(self.name, str):
            raise TypeError(f"name must be text, got {self.name!r}")
        name = self.name or getattr(self.fn, "__name__", "<lambda>")
        if name in (*TITLES, "<lambda>") or name.endswith(MAXIMIZED):
            raise ValueError(
                f"an indicator needs a name of its own, got {name!r}; use Indicator(fn, name=...)"
            )
        object.__setattr__(self, "name", name)

    @property
    def label(self) -> str:
        """What `Score.indicator` holds."""
        return self.name + MAXIMIZED * bool(self.maximize)

    def value(self, F: NDArray, reference: NDArray) -> float:
        """The function's number. It gets copies, which it may change."""
        value = self.fn(F.astype(float), reference.astype(float))
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
            raise TypeError(f"indicator {self.name!r} must return one number, got {value!r}")
        return float(value)


def checked_indicators(given: object) -> list[str | Indicator]:
    """One indicator or a list of them, each as a built-in one's name or as an `Indicator`."""

    def checked(item: Any) -> str | Indicator:
        if isinstance(item, Indicator):
            return item
        if any(item is getattr(indicators, name) for name in indicators.INDICATORS):
            return item.__name__
        if callable(item):
            return Indicator(item)
        return checks.choice("indicator", item, indicators.INDICATORS)

    listed = list(map(checked, given if isinstance(given, list | tuple) else [given]))
    names = [item.name if isinstance(item, Indicator) else item for item in listed]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"indicator must hold one or more distinct indicators, got {names}")
    return listed


def more_is_better(label: str) -> bool:
    return label == "hypervolume" or label.endswith(MAXIMIZED)
