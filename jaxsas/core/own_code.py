"""The identity of our own code: its version and its bytes, as long as nobody has patched it."""

import hashlib
import operator
import sys
import types
from typing import Any

from jaxsas.core.version import __version__

# What a compiled step of a built-in algorithm is made of, apart from the problem's functions.
STEP_MODULES = (
    *(f"jaxsas.{name}" for name in ("_backend", "core", "operators", "algorithms")),
    *(f"jaxsas.run.programs.{name}" for name in ("step", "objective", "fused", "remeasuring")),
)


class OwnCode:
    """The package as it was imported. A later edit on disk does not change the code in memory."""

    def __init__(self) -> None:
        self.digest = ""
        self._modules: list[types.ModuleType] = []
        self._objects: list[Any] = []

    def record(self) -> None:
        """Called once, at the end of the package's import."""
        modules = [sys.modules[name] for name in sorted(sys.modules) if name.startswith("jaxsas.")]
        hashed = hashlib.sha256(__version__.encode())
        try:
            for module in modules:
                hashed.update(module.__loader__.get_data(module.__file__))  # type: ignore[union-attr]
        except (AttributeError, OSError):  # a frozen application has no files, so no digest
            return
        self.digest = hashed.hexdigest()
        self._modules = [module for module in modules if module.__name__.startswith(STEP_MODULES)]
        self._objects = _objects_in(self._modules)

    def is_unpatched(self) -> bool:
        """Whether every function, class and constant of a step is still the imported one."""
        then, now = self._objects, _objects_in(self._modules)
        return bool(then) and len(then) == len(now) and all(map(operator.is_, then, now))


def _objects_in(modules: list[types.ModuleType]) -> list[Any]:
    found = [value for module in modules for value in _members(module)]
    opened = set()
    for value in found:  # the list grows as its entries are opened
        if id(value) not in opened:
            opened.add(id(value))
            found += _parts(value)
    return found


def _parts(value: Any) -> Any:
    if isinstance(value, types.FunctionType):
        wrapped = getattr(value, "__wrapped__", None)
        return value.__code__, value.__defaults__, value.__kwdefaults__, wrapped
    if isinstance(value, type):
        return _members(value) if value.__module__.startswith("jaxsas.") else ()
    if isinstance(value, property | classmethod | staticmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    return value.values() if isinstance(value, dict) else value if type(value) is list else ()


def _members(owner: Any) -> list[Any]:
    """Without what Python adds in passing: notes such as `__slotnames__`, and our submodules."""
    return [
        value
        for name, value in vars(owner).items()
        if callable(value)
        or not (name.startswith("__") or f"{owner.__name__}.{name}" in sys.modules)
    ]


own_code = OwnCode()
