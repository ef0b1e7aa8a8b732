"""Calls with a time limit. Each is made in a worker process, since only a process can be ended."""

import contextlib
import io
import multiprocessing.util
import os
import queue
import site
import sys
import sysconfig
import threading
import time
import types
from collections.abc import Callable
from concurrent.futures import Executor, wait
from typing import Any, TypeVar

import loky
import psutil

T = TypeVar("T")
MACHINERY = ("__builtins__", "__loader__", "__spec__")  # of a module, and not worth sending

_idle: queue.LifoQueue[Executor] = queue.LifoQueue()  # each has one worker
_pickling = threading.Lock()
_loaded: list[Callable[[], object]] = []  # in a worker, its next call


def within(seconds: float, function: Callable[[], T], fallback: T) -> T:
    """What the function returns. If it takes longer, it is killed with all that it has started.

    Neither time in an executor's queue nor the start of the worker is counted.
    """
    message = _pickled(function), dict(os.environ), os.getcwd(), sys.path
    multiprocessing.current_process().daemon = False  # a pool's worker may not have children
    try:
        worker = _idle.get_nowait()
    except queue.Empty:
        worker = loky.ProcessPoolExecutor(1, initializer=_die_with, initargs=(os.getpid(),))
        # A pool's worker waits for its children before it runs any exit handler but this kind.
        multiprocessing.util.Finalize(None, worker.shutdown, exitpriority=100)
    finished = False
    try:
        while True:
            worker.submit(_load, *message).result()
            outcome = worker.submit(_call)
            if not (finished := bool(wait([outcome], min(seconds, threading.TIMEOUT_MAX)).done)):
                return fallback
            if returned := outcome.result():  # loky may have replaced a worker that had grown
                return returned[0]
    except loky.BrokenProcessPool:
        finished = False
        raise
    finally:
        if finished:
            _idle.put(worker)
        else:
            worker.shutdown(kill_workers=True)  # type: ignore[call-arg]


def _pickled(function: Callable[[], object]) -> bytes:
    """The user's modules go along as they are. Imported anew, they would lose their settings."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> object:
            """cloudpickle's own copy of a module fails if modules import each other."""
            if isinstance(value, types.ModuleType) and _is_users(value.__name__, value):
                contents = {n: v for n, v in vars(value).items() if n not in MACHINERY}
                return types.ModuleType, (value.__name__,), contents
            return super().reducer_override(value)

    with _pickling:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [
            m for n, m in list(sys.modules.items()) if n not in registered and _is_users(n, m)
        ]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            Pickler(pickled := io.BytesIO()).dump(function)
            return pickled.getvalue()
        except Exception as error:
            raise TypeError(
                f"with timeout=, the function is sent to a worker process, but {error}; make "
                "locks and connections inside the function, or give the time limit to what it calls"
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _is_users(name: str, module: types.ModuleType) -> bool:
    """Whether it is a file of Python that is not installed. Scripts are sent whole in any case."""
    file = str(vars(module).get("__file__")) if isinstance(module, types.ModuleType) else ""
    installed = file.startswith(_LIBRARIES) or name.partition(".")[0] in ("jaxsas", "__main__")
    return file.endswith(".py") and not installed and module.__name__ == name


def _die_with(parent: int) -> None:
    """If the caller is killed, nobody else would end this worker or its programs."""

    def end() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            while caller.is_running() and caller.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        for process in (*psutil.Process().children(recursive=True), psutil.Process()):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()

    caller = psutil.Process(parent)
    threading.Thread(target=end, daemon=True).start()


def _load(pickled: bytes, environment: dict[str, str], folder: str, paths: list[str]) -> None:
    import cloudpickle

    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    sys.path[:] = paths
    _loaded[:] = [cloudpickle.loads(pickled)]


def _call() -> list[Any]:
    return [_loaded.pop()()] if _loaded else []


_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
