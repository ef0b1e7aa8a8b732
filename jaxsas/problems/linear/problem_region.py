"""A problem's region: that of `linear`, and of the equalities that turn out to be linear."""

import dataclasses
from typing import Any

import numpy as np

from jaxsas.core.linear import Region
from jaxsas.core.space import NUMBERS, Block, Kinds, Space
from jaxsas.problems.functions import Functions
from jaxsas.problems.linear.equalities import linear_rows, traced_equalities
from jaxsas.problems.linear.feasibility import region_of
from jaxsas.problems.linear.rows import Box, Linear
from jaxsas.problems.variables.codec import Variables


class LinearRegion:
    """Finds the region, and finds it again whenever the equalities trace differently.

    `probed` holds the functions and the float64 data of a JAX problem that has equalities.
    The attribute `equalities` has the coefficients of those that are linear.
    """

    def __init__(
        self,
        declared: Linear | None,
        box: Box,
        variables: Variables | None,
        probed: tuple[Functions, Any] | None,
        tolerance: float,
    ) -> None:
        self._declared, self._box, self._variables = declared, box, variables
        self._probed, self._tolerance = probed, tolerance
        self._digest: str | None = None
        self._use(None)

    def added_to(self, space: Space) -> Space:
        """The space with the region in its precision, or as it is if there are no rows."""
        self._follow_equalities()
        if self.region is None:
            return space
        dtype, n_var = space.lower.dtype, space.lower.shape[1]
        with np.errstate(over="ignore"):  # a limit that is too large is as good as none
            own = Region._make(None if a is None else a.astype(dtype) for a in self.region)
        inside: dict[str, Any] = {
            name: np.clip(getattr(own, name), space.lower, space.upper)
            for name in ("lower", "upper", "centre", "anchor")
        }
        kinds = space.kinds or Kinds((Block(NUMBERS, 0, n_var),))
        return space._replace(kinds=dataclasses.replace(kinds, region=own._replace(**inside)))

    def _follow_equalities(self) -> None:
        """They may read a global that has changed since the problem was made."""
        if self._probed is None:
            return
        functions, data = self._probed
        trace = traced_equalities(functions, data, len(self._box.lower))
        if (digest := trace.digest if trace else None) != self._digest:
            arguments = data, functions, self._box, self._tolerance
            self._use(linear_rows(trace, *arguments) if trace else None)
            self._digest = digest

    def _use(self, found: Linear | None) -> None:
        parts = [own for own in (self._declared, found) if own is not None]
        self.region = region_of(parts, self._box, self._variables) if parts else None
        self.equalities = np.zeros((0, len(self._box.lower))) if found is None else found.matrix
