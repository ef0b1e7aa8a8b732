"""A JAX problem's functions as programs see them: traced once, at the shapes that they get."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsas._backend.forms import using
from jaxsas.core.checks import text_digest
from jaxsas.core.rows import Values
from jaxsas.core.traces import Trace, signature
from jaxsas.problems.problem import Problem
from jaxsas.run.programs.compiler import Executable

LONG_SUM = 1024  # terms; fewer, added one by one, err by a few units in the last place


class TracedFunctions:
    """Programs run these very traces, so their digests say all that the functions compute."""

    def __init__(self, problem: Problem, data: Any, dtype: np.dtype, kernels: str) -> None:
        self._functions, self._n_var = problem.functions, problem.n_var
        self._data, self._dtype, self._kernels = data, dtype, kernels
        self.stochastic, self.repairs = problem.stochastic, problem.functions.repair is not None
        self.common_noise = problem.common_noise
        self.may_leave_linear = self.repairs and problem.linear is not None
        self._beyond_linear = problem.beyond_linear
        self.compiled: dict[Any, Executable] = {}  # for `values_at`, by device and count
        self._traces: dict[int, list[Trace]] = {}

    def values(self, X: Array, data: Any, keys: Any) -> Values:
        return self._at(len(X))[0](X, data, keys)

    def mended(self, X: Array, data: Any) -> Array:
        return self._at(len(X))[1](X, data)

    def beyond_linear(self, X: Array) -> Array:
        return self._at(len(X))[2](X)

    def output(self, count: int) -> Values:
        """The shapes of the values of so many points."""
        return self._at(count)[0].output

    def digest(self, count: int) -> str:
        """Of what the functions compute for so many points, and of the names that they give."""
        digests = [trace.digest for trace in self._at(count)] + ["common"] * self.common_noise
        return text_digest((digests, signature(self.output(count))))

    def calls_back(self, count: int) -> bool:
        """Whether they call Python as they run, which no digest covers."""
        return any(trace.callbacks for trace in self._at(count))

    def has_long_sums(self, count: int) -> bool:
        return any(trace.longest_sum > LONG_SUM for trace in self._at(count))

    def _at(self, count: int) -> list[Trace]:
        if count not in self._traces:
            X = jax.ShapeDtypeStruct((count, self._n_var), self._dtype)
            keys = jax.ShapeDtypeStruct((count, 2), np.uint32) if self.stochastic else None
            with jax.enable_x64(self._dtype == np.float64), using(self._kernels):
                traces = [Trace(self._functions.traced, X, self._data, keys)]
                traces += [Trace(self._functions.mended, X, self._data)] if self.repairs else []
                if self.may_leave_linear:
                    traces += [Trace(lambda X: self._beyond_linear(X, jax.numpy), X)]
            self._traces[count] = traces
        return self._traces[count]
