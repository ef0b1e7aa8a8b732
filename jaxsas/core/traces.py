"""The identity of JAX code: what it computes when it is traced at the shapes that it will get."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core


class Trace:
    """A function as JAX traces it now. Calling it computes that, whatever has changed since.

    It keeps copies of the NumPy arrays that the function read. JAX itself knows such an array by
    its address, and so would miss an edit in place, or reuse it in another precision.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        leaves, structure = jax.tree.flatten(shapes_of(arguments))
        self._shapes, self._x64 = leaves, bool(jax.config.values["jax_enable_x64"])
        self.jaxpr, self.output = jax.make_jaxpr(  # of a new function, so JAX has no old trace
            lambda *own: function(*jax.tree.unflatten(structure, own)), return_shape=True
        )(*leaves)
        for inner in _nested(self.jaxpr):
            if constants := getattr(inner, "consts", None):
                constants[:] = [c.copy() if isinstance(c, np.ndarray) else c for c in constants]

    def __call__(self, *arguments: Any) -> Any:
        outputs = self.on_leaves(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.output), outputs)

    def on_leaves(self, *leaves: Any) -> list[Any]:
        """The function from a flat list of arrays to a flat list of arrays."""
        return core.jaxpr_as_fun(self.jaxpr)(*leaves)

    @functools.cached_property
    def digest(self) -> str:
        """Equal digests mean equal computations, unless they call back into Python."""
        with jax.enable_x64(self._x64):
            return self.digest_of(jax.jit(self.on_leaves, keep_unused=True).lower(*self._shapes))

    def digest_of(self, lowered: Any) -> str:
        """The digest of this trace in a form that is lowered already."""
        return hashlib.sha256((lowered.as_text() + self.constants_digest).encode()).hexdigest()

    @functools.cached_property
    def constants_digest(self) -> str:
        """A digest of the numbers in the trace. Its lowered text may leave out large arrays."""
        hashed = hashlib.sha256()
        for inner in _nested(self.jaxpr):
            operands = [
                *getattr(inner, "jaxpr", inner).outvars,
                *(atom for step in inner.eqns for atom in step.invars),
            ]
            literals = [atom.val for atom in operands if isinstance(atom, core.Literal)]
            for constant in (*getattr(inner, "consts", ()), *literals):
                if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
                    constant = jax.random.key_data(constant)
                if not isinstance(constant, jax.core.Tracer):
                    hashed.update(np.ascontiguousarray(constant).ravel().view(np.uint8).data)
        return hashed.hexdigest()

    @functools.cached_property
    def callbacks(self) -> list[Any]:
        """The equations that call Python while the code runs. What that does is not traced."""
        return [s for s in self.steps if s.primitive.name.endswith(("callback", "debug_print"))]

    @functools.cached_property
    def longest_sum(self) -> int:
        """The most floating-point terms that one of its reductions or matrix products adds up."""
        lengths = [0]
        for step in self.steps:
            axes = step.params.get("axes", ()) if step.primitive.name == "reduce_sum" else ()
            if step.primitive.name == "dot_general":
                axes = step.params["dimension_numbers"][0][0]
            if axes and jax.dtypes.issubdtype((terms := step.invars[0].aval).dtype, np.inexact):
                lengths.append(math.prod(terms.shape[axis] for axis in axes))
        return max(lengths)

    @property
    def steps(self) -> Iterator[Any]:
        """Every equation, with those of loops, branches and inner functions."""
        return (step for inner in _nested(self.jaxpr) for step in inner.eqns)


def shapes_of(tree: Any, sharding: Any = None) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)


def signature(tree: Any) -> str:
    """A pytree's structure, static values and shapes, as text."""
    leaves, structure = jax.tree.flatten(tree)
    return f"{structure} {[(leaf.shape, str(leaf.dtype)) for leaf in leaves]}"


def _nested(jaxpr: Any) -> Iterator[Any]:
    """A jaxpr, and those of its loops, branches and inner functions."""
    yield jaxpr
    for step in jaxpr.eqns:
        for parameter in step.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                    yield from _nested(inner)
