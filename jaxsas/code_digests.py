"""Digests of Python code and of the numbers it refers to. Checkpoints hold them, so they stay."""

import functools
import hashlib
import types
from typing import Any

import numpy as np

from jaxsas.core.checks import digest


def of_functions(*functions: Any) -> str:
    return of_text(_content(functions, 3))


def of_classes(classes: list[type]) -> str | None:
    """Of the methods that are not ours, in these classes and their bases. None without any."""
    bases = [base for kind in classes for base in kind.__mro__[:-1]]
    own = [base for base in bases if not base.__module__.startswith("jaxsas.")]
    return of_text([_methods(base, 1) for base in own]) if own else None


def of_text(content: Any) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def _methods(kind: type, depth: int) -> list[Any]:
    """What a class's author wrote, without what `dataclass` generates."""
    written = {
        name: value for name, value in vars(kind).items() if name == "__call__" or "__" not in name
    }
    return [_content(v, depth) for v in written.values() if isinstance(v, types.FunctionType)]


def _content(value: Any, depth: int) -> Any:
    if isinstance(value, bool | int | float | str | bytes | None):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return digest(value)
    if isinstance(value, tuple):
        return [_content(item, depth) for item in value]
    if isinstance(value, list):  # floats are parameters; the rest may be a log of calls
        return [item for item in value if isinstance(item, float)]
    if isinstance(value, dict):
        return [item for item in value.values() if isinstance(item, int | float | str)]
    if isinstance(value, types.CodeType):
        return _content((value.co_code, value.co_names, value.co_consts), depth)
    if depth == 0 or isinstance(value, types.ModuleType):
        return None
    if isinstance(value, types.FunctionType):
        enclosed = tuple(
            cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()
        )
        named = tuple(value.__globals__.get(name) for name in value.__code__.co_names)
        modules = [module for module in named if isinstance(module, types.ModuleType)]
        settings = [
            vars(module).get(name) for module in modules for name in value.__code__.co_names
        ]
        named += tuple(setting for setting in settings if isinstance(setting, int | float))
        return _content(
            (value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, named), depth - 1
        )
    if isinstance(value, types.MethodType):
        return _content((value.__func__, value.__self__), depth)
    if isinstance(value, functools.partial):
        return _content((value.func, value.args, tuple(value.keywords.items())), depth)
    attributes = tuple(getattr(value, "__dict__", {}).items())
    return type(value).__qualname__, _methods(type(value), 1), _content(attributes, depth - 1)
