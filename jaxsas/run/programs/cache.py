"""Compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache is a setting of the whole process, and is consulted only after tracing. This one
changes no setting. Whatever goes wrong with it costs a compilation and nothing else.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import platform
import re
import sys
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxsas.code_digests import of_text
from jaxsas.results.files.atomic import replacing

MAX_BYTES = 512 * 2**20
SUFFIX = ".jaxsas-program"
TRACED_MODULES = tuple(
    f"jaxsas.{name}"
    for name in (
        "algorithms",
        "operators",
        "_backend",
        "core",
        "problems.functions",
        "evaluation.noise",
        "run.programs.step",
    )
)


def entry(description: str, device: Any) -> Path | None:
    """The file for a program, or None if the cache is off or left to JAX."""
    settings = jax.config.values
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxsas")
    folder = os.environ.get("JAXSAS_CACHE", str(default))
    left_to_jax = settings["jax_compilation_cache_dir"]
    if folder in ("", "off") or left_to_jax or not settings["jax_enable_compilation_cache"]:
        return None
    hardware = (device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS"))
    text = repr((description, hardware, sorted(settings.items()), _platform(), _code()))
    return Path(folder).expanduser() / (hashlib.sha256(text.encode()).hexdigest() + SUFFIX)


def load(path: Path | None, device: Any) -> Any:
    if path is None:
        return None
    try:
        contents, owner = path.read_bytes(), path.stat().st_uid
        own = not hasattr(os, "getuid") or owner == os.getuid()  # an entry is code
        if not own or hashlib.sha256(contents[32:]).digest() != contents[:32]:
            return None
        with contextlib.suppress(OSError):
            path.touch()  # the least recently used go first
        program, inputs, outputs = pickle.loads(contents[32:])
        return serialize_executable.deserialize_and_load(
            program, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:
        return None


def store(path: Path | None, compiled: Any) -> None:
    if path is None:
        return
    with contextlib.suppress(Exception):
        contents = pickle.dumps(serialize_executable.serialize(compiled))
        if len(contents) > MAX_BYTES / 8:  # large constants would push out everything else
            return
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(hashlib.sha256(contents).digest() + contents)
        entries = [(other.stat(), other) for other in path.parent.glob(f"*{SUFFIX}*")]
        total = 0
        for status, other in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            total += status.st_size
            if total > MAX_BYTES:
                other.unlink(missing_ok=True)


def stands_alone(lowered: Any) -> bool:
    """False if it calls a library, such as LAPACK, which JAX initialises only while lowering."""
    return all("topk" in name for name in re.findall(r"custom_call @(\S+)", lowered.as_text()))


def _code() -> list[Any]:
    """Our code as it is in memory, so that neither a patch nor an upgrade on disk is missed."""
    seen: dict[Any, int] = {}  # most functions and classes are imported by many modules

    def content(value: Any, depth: int) -> Any:
        if isinstance(value, (int, float, str, bytes, np.ndarray)):
            return value
        if isinstance(value, (dict, tuple)):
            parts = value.values() if isinstance(value, dict) else value
            return [content(part, depth) for part in parts]
        if isinstance(value, (property, classmethod)):
            return content(value.fget if isinstance(value, property) else value.__func__, depth)
        value = inspect.unwrap(value) if callable(value) and not isinstance(value, type) else value
        ours = isinstance(value, type) and depth and value.__module__.startswith("jaxsas.")
        if not ours and not isinstance(value, types.FunctionType):
            return type(value).__name__
        if value in seen:
            return "seen", seen[value]
        seen[value] = len(seen)
        if ours:
            return content({n: v for n, v in vars(value).items() if "__" not in n}, depth - 1)
        return _digest(value.__code__), content(value.__defaults__, depth)

    modules = sorted(name for name in list(sys.modules) if name.startswith(TRACED_MODULES))
    return [
        content({n: v for n, v in vars(sys.modules[m]).items() if "__" not in n}, 1)
        for m in modules
    ]


@functools.cache
def _digest(code: types.CodeType) -> str:
    def stable(constant: Any) -> Any:
        if isinstance(constant, frozenset):  # its order differs between processes
            return sorted(map(repr, constant))
        return _digest(constant) if isinstance(constant, types.CodeType) else constant

    return of_text((code.co_code, code.co_names, list(map(stable, code.co_consts))))


@functools.cache
def _platform() -> tuple[str, ...]:
    """The versions, and the processor, for which XLA's CPU code is specialised."""
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        pattern = r"^(?:flags|Features|model name).*"
        processor = re.findall(pattern, file.read(8000), re.MULTILINE)[:2] or processor
    return jax.__version__, jaxlib.__version__, platform.python_version(), *processor
