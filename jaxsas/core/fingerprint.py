"""The identity of ordinary Python: a digest of its code and of every value that it can reach."""

import copyreg
import dis
import hashlib
import importlib.util
import io
import logging
import os
import random
import sys
import threading
import types
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

MOST_OBJECTS = 2_000_000
LARGEST_READ_FILE = 2**26  # a larger one is known by its size and time
SCALARS = (type(None), bool, int, float, complex, bytes, range, type(...))
# These change with use, and hold no parameter of a problem.
TOOLS = (
    type(threading.Lock()), type(threading.RLock()), io.IOBase, logging.Logger, random.Random,
    np.random.Generator, np.random.RandomState, type(os.environ), types.MemberDescriptorType,
    types.GetSetDescriptorType,
)  # fmt: skip
READS_ANYTHING = {"eval", "exec", "globals", "__import__"}


class Fingerprint(NamedTuple):
    """`digest` is None if some part could not be read. `files` are those that its strings name."""

    digest: str | None
    files: tuple[str, ...] = ()


def fingerprint(*values: Any) -> Fingerprint:
    """Equal for functions whose code, closures, globals and attributes are equal at any depth.

    An installed library counts by its name and version.
    """
    reader = _Reader()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about pickling, which we only ask objects to describe
            reader.add(values)
            reader.add_module_attributes()
    except Exception:  # whatever cannot be read may have changed
        return Fingerprint(None)
    return Fingerprint(reader.hashed.hexdigest()[:32], tuple(reader.files))


def file_stamp(path: str) -> str | None:
    """What a file holds, in short. None if it cannot be read."""
    try:
        status = os.stat(path)
        if status.st_size > LARGEST_READ_FILE:
            return f"{status.st_size} {status.st_mtime_ns}"
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError:
        return None


class _Reader:
    def __init__(self) -> None:
        self.hashed = hashlib.sha256()
        self.files: dict[str, None] = {}
        self._names: set[str] = set()  # by which the code could ask a module for something
        self._modules: list[types.ModuleType] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # each object is kept, so that its id stays its
        self._count = 0

    def add(self, value: Any) -> None:
        self._count += 1
        if self._count > MOST_OBJECTS:
            raise OverflowError
        kind = type(value)
        if kind in SCALARS:
            self._write(value)
        elif kind is str:
            self._add_text(value)
        elif kind is tuple:
            self._write(("tuple", len(value)))
            for item in value:
                self.add(item)
        elif id(value) in self._seen:
            self._write(("seen", self._seen[id(value)][0]))
        else:
            self._seen[id(value)] = len(self._seen), value
            self._write(kind.__qualname__)
            self.add(self._parts(value))

    def add_module_attributes(self) -> None:
        """Of each module that was met, the attributes that any code or string names."""
        done: set[tuple[int, str]] = set()
        while due := [
            (module, name)
            for module in self._modules
            for name in sorted(self._names & vars(module).keys())
            if (id(module), name) not in done and not name.startswith("__")
        ]:
            for module, name in due:
                done.add((id(module), name))
                value = vars(module)[name]
                if not _library(module.__name__) or type(value) in (int, float, str, list):
                    self.add((name, value))

    def _write(self, plain: Any) -> None:
        self.hashed.update(repr(plain).encode(errors="backslashreplace") + b";")

    def _add_text(self, text: str) -> None:
        self._write(text)
        if text.isidentifier():
            self._names.add(text)
            self._write(os.environ.get(text))
        if len(text) < 1024 and os.path.isfile(text):
            self.files[text] = None

    def _parts(self, value: Any) -> Any:
        """What an object consists of, as a tuple or a scalar."""
        if type(value) in (list, dict, types.MappingProxyType):
            return tuple(value if isinstance(value, list) else value.items())
        if isinstance(value, set | frozenset):  # whose order differs between processes
            return tuple(sorted(value, key=repr))
        if isinstance(value, jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            value = np.asarray(jax.random.key_data(value) if is_key else value)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            self.hashed.update(np.ascontiguousarray(value).ravel().view(np.uint8).data)
            return str(value.dtype), value.shape
        if isinstance(value, TOOLS):
            return None
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, types.CodeType):
            self._names.update(value.co_names)
            return (
                value.co_code,
                repr((value.co_names, value.co_varnames)).encode(),
                value.co_consts,
            )
        if isinstance(value, types.ModuleType):
            self._modules.append(value)
            file = getattr(value, "__file__", None) or ".py"
            return _library(value.__name__) or (None if file.endswith(".py") else file)
        return _code_parts(value) or _object_parts(value)


def _code_parts(value: Any) -> tuple[Any, ...]:
    """The parts of a function, a method or a class. Nothing for anything else."""
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return (value.fget,)
    if isinstance(value, classmethod | staticmethod):
        return (value.__func__,)
    if isinstance(value, type):
        if library := _library(value.__module__):
            return library, value.__qualname__
        own = [(n, v) for n, v in vars(value).items() if callable(v) or not n.startswith("__")]
        return value.__bases__, *((name, v) for name, v in own if name != "_abc_impl")
    if not isinstance(value, types.FunctionType):
        return ()
    held = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
    if library := _library(value.__globals__.get("__name__")):  # it may wrap a user's function
        return library, value.__qualname__, held, getattr(value, "__wrapped__", None)
    defaults = value.__defaults__, value.__kwdefaults__
    return value.__code__, defaults, held, vars(value), _globals(value.__code__, value.__globals__)


def _object_parts(value: Any) -> tuple[Any, ...]:
    """An object as pickle describes it, with the attributes that its class may hide from pickle."""
    kind = type(value)
    reduce = copyreg.dispatch_table.get(kind)
    described = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(described, str):  # a compiled function, which is known by its name
        home = sys.modules.get(getattr(value, "__module__", None) or "")
        return described, home, getattr(value, "__wrapped__", None)
    items = [tuple(own or ()) for own in described[3:5]]
    attributes = None if _library(kind.__module__) else getattr(value, "__dict__", None)
    return kind, *described[:3], *items, attributes


def _globals(code: types.CodeType, scope: dict[str, Any]) -> list[Any]:
    """The globals that the code reads and the modules that it imports, also in inner functions."""
    found = []
    for step in dis.get_instructions(code):
        name = step.argval
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            if name in READS_ANYTHING and name not in scope:
                raise LookupError(name)
            found.append(scope.get(name))
        elif step.opname == "IMPORT_NAME":
            found.append(_imported(name))
        elif isinstance(name, types.CodeType):
            found += _globals(name, scope)
    return found


def _imported(name: str) -> Any:
    """A user's module that is not loaded yet cannot be read without running it, so this raises."""
    package = name.partition(".")[0]
    spec = importlib.util.find_spec(package)
    if package in sys.stdlib_module_names or _is_installed(spec.origin if spec else None):
        return name
    return sys.modules[package], sys.modules[name]


def _library(module: str | None) -> str | None:
    """The name and version of the library that a module belongs to. None for a user's module."""
    package = (module or "").partition(".")[0]
    known = vars(sys.modules[package]) if package in sys.modules else {}
    if package in sys.stdlib_module_names:
        return package
    installed = package == "jaxsas" or _is_installed(known.get("__file__"))
    return f"{package} {known['__version__']}" if installed and "__version__" in known else None


def _is_installed(file: str | None) -> bool:
    return "site-packages" in str(file) or "dist-packages" in str(file)
