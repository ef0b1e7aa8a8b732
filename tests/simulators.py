"""A simulation that other processes can import, and that goes wrong on request."""

import os
import signal
import threading
from pathlib import Path

import jaxsas


def logged_calls(folder):
    path = Path(folder, "calls.txt")
    return path.read_text().splitlines() if path.exists() else []


def _is_due(folder, fate):
    """A file such as "raise-95" takes effect once, at the 95th call."""
    for order in Path(folder).glob(f"{fate}-*"):
        if len(logged_calls(folder)) + 1 >= int(order.name.split("-")[1]):
            try:
                order.unlink()
            except FileNotFoundError:  # another worker was first
                return False
            return True
    return False


def recorded(x, folder):
    if _is_due(folder, "raise"):
        raise ZeroDivisionError("the simulator broke")
    if _is_due(folder, "kill"):
        os.kill(os.getpid(), signal.SIGKILL)
    if _is_due(folder, "hang"):
        threading.Event().wait()
    with open(Path(folder, "calls.txt"), "a") as file:
        file.write(f"{x.tolist()}\n")
    return jaxsas.Outcome([x[0], 1 - x[0] + x[1]], extras={"side": "l" if x[0] < 0.5 else "r"})
