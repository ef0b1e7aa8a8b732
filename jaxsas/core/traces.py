"""What a function computes when JAX traces it, whatever globals it reads on the way."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core


class Computation(NamedTuple):
    digest: str
    portable: bool  # False if it calls back into this process


def computation(function: Callable[..., Any], *arguments: Any) -> Computation:
    """The function as it is now. Compiled code holds the globals it read, and goes stale."""
    traced = jax.jit(lambda *own: function(*own)).trace(*arguments)  # a new lambda: no old trace
    text = traced.lower().as_text()  # large constants are not in the text
    digest = hashlib.sha256((text + constants_digest(traced.jaxpr)).encode()).hexdigest()
    return Computation(digest, "callback" not in text)


def constants_digest(jaxpr: Any) -> str:
    hashed = hashlib.sha256()
    for constant in _constants(jaxpr):
        if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        if not isinstance(constant, jax.core.Tracer):
            hashed.update(np.ascontiguousarray(constant).ravel().view(np.uint8).data)
    return hashed.hexdigest()


def _constants(jaxpr: Any) -> Iterator[Any]:
    yield from getattr(jaxpr, "consts", ())
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    operands = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (atom.val for atom in operands if isinstance(atom, core.Literal))
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                    yield from _constants(inner)
