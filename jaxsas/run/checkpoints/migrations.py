"""What a checkpoint may lack, and what then stands in for it."""

import re

import numpy as np
from numpy.typing import NDArray

# A missing field of the state starts as `init` makes it from the stored members.
OPTIONAL_FIELDS = (
    "state/scale", "state/relaxed/weight", "state/relaxed/unit", "state/ideal", "state/ends/X",
    "state/ends/F", "state/ends/violation",
)  # fmt: skip
# So does what a noisy run has measured, and what `Retrials` knows of the constraints.
OPTIONAL_UNDER_NOISE = re.compile(r"state/(measured|shown|proposers/\d+/limits)/")
# A state of SASPlus without a schedule keeps what these names hold. Its other parts start afresh.
OPTIONAL_PARTS = ("state/proposers/", "state/schedule/")
EARLIER_NAMES = {
    "state/proposers/0/credit": "state/credit",
    "state/proposers/0/utility": "state/utility",
    "state/proposers/0/turns": "state/generation",
    "state/proposers/1/X": "state/scouts",
}
# A missing entry of a job's description is taken to agree.
OPTIONAL_DESCRIPTIONS = ("optimizer", "batch", "screening", "scouts", "relax")
# A missing one of these is taken to have this value, if the algorithm has such a setting.
IMPLIED_DESCRIPTIONS = {"generational": False}
# A digest of bytecode, which missed some edits and cannot be computed again. It is ignored.
RETIRED_DESCRIPTIONS = ("algorithm code",)


def is_optional(name: str) -> bool:
    return name in OPTIONAL_FIELDS or bool(OPTIONAL_UNDER_NOISE.match(name))


def implied_keys(seed: np.uint32, count: int) -> NDArray:
    """The keys of a noisy probe that has none stored: a Feistel network on (seed, number)."""
    left, right = np.full(count, seed), np.arange(count, dtype=np.uint32)
    for constant in (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344):
        mixed = right + np.uint32(constant)
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            mixed = (mixed ^ (mixed >> 16)) * np.uint32(factor)
        left, right = right, left ^ mixed ^ (mixed >> 16)
    return np.stack([left, right], axis=-1)
