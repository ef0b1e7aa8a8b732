"""The identity of JAX code: what it computes when it is traced at the shapes that it will get."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from numpy.typing import NDArray

from jaxsas._backend.arrays import PyTree


class Trace:
    """A function as JAX traces it now. Calling it computes that, whatever has changed since.

    It keeps copies of the NumPy arrays that the function read. JAX itself knows such an array by
    its address, and so would miss an edit in place, or reuse it in another precision.
    """

    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        shapes, structure = jax.tree.flatten(shapes_of(arguments))
        self._shapes, self._x64 = shapes, bool(jax.config.values["jax_enable_x64"])
        self.jaxpr, self.output = jax.make_jaxpr(  # of a new function, so JAX has no old trace
            lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
        )(*shapes)
        for inner in _nested(self.jaxpr):
            if constants := getattr(inner, "consts", None):
                constants[:] = [c.copy() if isinstance(c, np.ndarray) else c for c in constants]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.with_arrays(self.arrays, *arguments)

    def on_leaves(self, *leaves: jax.Array) -> list[jax.Array]:
        """The function from a flat list of arrays to a flat list of arrays."""
        return core.jaxpr_as_fun(self.jaxpr)(*leaves)

    @functools.cached_property
    def arrays(self) -> list[NDArray | jax.Array]:
        """The arrays that the function closed over, apart from random keys."""
        constants = (c for c in self.jaxpr.consts if not _is_key(c))
        return [c if isinstance(c, jax.Array) else np.asarray(c) for c in constants]

    def with_arrays(self, arrays: Sequence[NDArray | jax.Array], *arguments: PyTree) -> PyTree:
        """Call it with others in place of `arrays`. As inputs, they are not compiled in."""
        given = iter(arrays)
        constants = [c if _is_key(c) else next(given) for c in self.jaxpr.consts]
        outputs = jax.core.eval_jaxpr(self.jaxpr.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.output), outputs)

    @functools.cached_property
    def embeds_arrays(self) -> bool:
        """Whether its code holds arrays beyond `arrays`, as when a jitted part closes over one."""
        return any(np.size(constant) > 1 for constant in self._embedded())

    @functools.cached_property
    def digest(self) -> str:
        """Equal digests mean equal computations, unless they call back into Python."""
        return _digest(self.code_digest, *self.arrays)

    @functools.cached_property
    def code_digest(self) -> str:
        """The digest of `with_arrays`, which leaves out the values of `arrays`.

        It is that of the lowered code. Lowering is slow, so each jaxpr is lowered only once.
        """
        embedded = _digest(*self._embedded())  # lowered text may leave out large arrays
        remembered = _memory(_digest(_outline(self.jaxpr), embedded, str(self._x64)))
        if not remembered:
            with jax.enable_x64(self._x64):
                flat = jax.jit(lambda *a: jax.tree.leaves(self.with_arrays(*a)), keep_unused=True)
                text = flat.lower(shapes_of(self.arrays), self._shapes).as_text()
            remembered.append(_digest(text, embedded))
        return remembered[0]

    @functools.cached_property
    def constants_digest(self) -> str:
        """A digest of all the numbers in the trace."""
        return _digest(*self.arrays, *self._embedded())

    @functools.cached_property
    def callbacks(self) -> list[core.JaxprEqn]:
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
            terms: Any = axes and step.invars[0].aval
            if axes and jax.dtypes.issubdtype(terms.dtype, np.inexact):
                lengths.append(math.prod(terms.shape[axis] for axis in axes))
        return max(lengths)

    @property
    def steps(self) -> Iterator[core.JaxprEqn]:
        """Every equation, with those of loops, branches and inner functions."""
        return (step for inner in _nested(self.jaxpr) for step in inner.eqns)

    def _embedded(self) -> Iterator[NDArray | jax.Array]:
        """The numbers that are part of its code: literals, keys and inner functions' constants."""
        for inner in _nested(self.jaxpr):
            operands = [*_open(inner).outvars, *(a for step in inner.eqns for a in step.invars)]
            yield from (atom.val for atom in operands if isinstance(atom, core.Literal))
            for constant in getattr(inner, "consts", ()):
                if _is_key(constant):
                    yield from np.ravel(jax.random.key_data(constant))
                elif inner is not self.jaxpr:
                    yield constant


def shapes_of(tree: PyTree, sharding: jax.sharding.Sharding | None = None) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)


def signature(tree: PyTree) -> str:
    """A pytree's structure, static values and shapes, as text."""
    leaves, structure = jax.tree.flatten(tree)
    return f"{structure} {[(leaf.shape, str(leaf.dtype)) for leaf in leaves]}"


@functools.lru_cache(4096)
def _memory(jaxpr_digest: str) -> list[str]:
    """The place for the digest of a jaxpr's lowered code. It is empty until that is known."""
    return []


def _digest(*parts: object) -> str:
    """Of texts and arrays. A value that an outer `jit` traces has no part in it."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            hashed.update(part.encode())
        elif not isinstance(part, jax.core.Tracer):
            hashed.update(np.ascontiguousarray(part).ravel().view(np.uint8).data)
    return hashed.hexdigest()


def _outline(closed: core.ClosedJaxpr) -> str:
    """A jaxpr as text, without its numbers. It is far quicker than JAX's own printing."""
    lines: list[object] = []
    for inner in _nested(closed):
        jaxpr = _open(inner)
        results = (variable for step in jaxpr.eqns for variable in step.outvars)
        declared = (*jaxpr.constvars, *jaxpr.invars, *results)
        names = {id(variable): number for number, variable in enumerate(declared)}
        lines.append([variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)])
        for step in jaxpr.eqns:
            settings = [(name, len(_jaxprs_in(v)) or v) for name, v in step.params.items()]
            operands = [names.get(id(atom), atom.aval) for atom in step.invars]
            lines.append([step.primitive.name, settings, operands])
        lines.append([names.get(id(atom), atom.aval) for atom in jaxpr.outvars])
    with np.printoptions(threshold=2**62, floatmode="unique"):
        return repr(lines)


def _is_key(constant: object) -> bool:
    return jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)


def _open(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _jaxprs_in(parameter: object) -> list[core.Jaxpr | core.ClosedJaxpr]:
    parts = parameter if isinstance(parameter, tuple) else (parameter,)
    return [part for part in parts if isinstance(part, core.Jaxpr | core.ClosedJaxpr)]


def _nested(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> Iterator[core.Jaxpr | core.ClosedJaxpr]:
    """A jaxpr, and those of its loops, branches and inner functions."""
    yield jaxpr
    for step in jaxpr.eqns:
        for parameter in step.params.values():
            for inner in _jaxprs_in(parameter):
                yield from _nested(inner)
