"""Watching a traced function for signed integers that wrap.

The function is run with one integer set aside to play the part of NaN. Arithmetic that wraps gives
that mark and passes it on, and any other use of it is reported. So an overflow that `where`
discards does not count, and JAX's own integer power has many of those.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxsas.core.traces import Trace

ARITHMETIC = {"add", "sub", "mul", "integer_pow", "square", "dot_general", "shift_left"}
ARITHMETIC |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod", "scatter-add"}
CHOICES = {"select_n", "broadcast_in_dim"}
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
CONTROL = {"scan", "while", "cond"}
LONGEST_INDEX = 2**24

Report = Callable[[], None]


def may_wrap(trace: Trace) -> bool:
    """Whether it has integer arithmetic, apart from the offsets of indices and of counters."""

    def is_offset(step: Any) -> bool:
        literals = (atom.val for atom in step.invars if isinstance(atom, core.Literal))
        return step.primitive.name == "add" and any(abs(own) <= LONGEST_INDEX for own in literals)

    return any(_is_arithmetic(step) and not is_offset(step) for step in trace.steps)


def watcher(trace: Trace) -> Callable[..., bool]:
    """A function of the trace's arguments, which says whether a wrapped integer was used."""
    seen, lock = threading.Event(), threading.Lock()

    @jax.jit
    def run(*leaves: Any) -> None:
        _watched(trace.jaxpr, seen.set, *leaves, last=True)

    def wraps(*arguments: Any) -> bool:
        with lock, jax.core.eval_context():
            seen.clear()
            run(*jax.tree.leaves(arguments))
            jax.effects_barrier()
            return seen.is_set()

    return wraps


def _watched(jaxpr: Any, report: Report, *arguments: Any, last: bool = False) -> list[Any]:
    used: list[Array] = []
    outputs = _evaluate(jaxpr, arguments, report, used)
    if used := used + (_marks_in(outputs) if last else []):
        lax.cond(jnp.stack(used).any(), lambda: jax.debug.callback(report), lambda: None)
    return outputs


def _evaluate(closed: Any, arguments: Any, report: Report, used: list[Array]) -> list[Any]:
    """The jaxpr's outputs. For each use of an integer, `used` gets whether it was the mark."""
    jaxpr = getattr(closed, "jaxpr", closed)
    given = *getattr(closed, "consts", ()), *arguments
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    def rewritten(parameter: Any) -> Any:
        if type(parameter) is tuple:
            return tuple(map(rewritten, parameter))
        if not isinstance(parameter, core.ClosedJaxpr):
            return parameter
        return jax.make_jaxpr(functools.partial(_watched, parameter, report))(*parameter.in_avals)

    for step in jaxpr.eqns:
        name, inputs, settings = step.primitive.name, read(step.invars), step.params
        if name in CALLS and settings.get("name") != "_randint":  # which wraps on purpose
            inner = settings["jaxpr" if "jaxpr" in settings else "call_jaxpr"]
            outputs = _evaluate(inner, inputs, report, used)
        elif not step.outvars:  # such as a print
            outputs = []
        else:
            if name in CONTROL:
                settings = {key: rewritten(own) for key, own in settings.items()}
            outputs = step.primitive.bind(*inputs, **step.primitive.get_bind_params(settings))
            outputs = outputs if step.primitive.multiple_results else [outputs]
            if _is_arithmetic(step):
                outputs = [_marked(step, inputs, outputs[0])]
            elif name not in CHOICES | CONTROL:
                used += _marks_in(inputs)
        values.update(zip(step.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _marked(step: Any, inputs: list[Any], result: Array) -> Array:
    """The result, with the mark wherever the same step in floats gives something far from it."""
    name, settings, real = step.primitive.name, step.params, jnp.result_type(float)
    floats = [jnp.where(_is_mark(own), jnp.nan, jnp.asarray(own, real)) for own in inputs]
    if name == "shift_left":
        true = floats[0] * 2 ** floats[1]
    elif name == "scatter-add":
        where = settings["dimension_numbers"]
        true = lax.scatter_add(floats[0], inputs[1], floats[2], where, mode=settings["mode"])
    elif name == "dot_general":
        true = lax.dot_general(floats[0], floats[1], settings["dimension_numbers"], "highest")
    else:
        true = step.primitive.bind(*floats, **settings)
    is_right = jnp.abs(true - result.astype(real)) < float(jnp.iinfo(result.dtype).max)
    return jnp.where(is_right, result, _mark(result.dtype))


def _is_arithmetic(step: Any) -> bool:
    return step.primitive.name in ARITHMETIC and _can_be_marked(step.outvars[0].aval.dtype)


def _can_be_marked(dtype: Any) -> bool:
    """Unsigned integers are meant to wrap, and short ones have no value to spare."""
    return dtype in (jnp.int32, jnp.int64)


def _mark(dtype: Any) -> int:
    """Not the least integer itself, which serves as a filler."""
    return jnp.iinfo(dtype).min + 12_345


def _is_mark(value: Any) -> Any:
    return _can_be_marked(dtype := jax.typeof(value).dtype) and value == _mark(dtype)


def _marks_in(values: list[Any]) -> list[Array]:
    return [jnp.any(_is_mark(own)) for own in values if _can_be_marked(jax.typeof(own).dtype)]
