"""File names made from users' labels."""

import hashlib
import itertools
import re


def file_stem(label: str) -> str:
    """A name that is safe everywhere, and differs when labels do, if only in case."""
    stem = re.sub(r"[^a-z0-9_-]+", "-", label.lower()).strip("-")[:60]
    if stem == label:
        return stem
    return f"{stem}-{hashlib.sha256(label.encode()).hexdigest()[:6]}".lstrip("-")


def distinct_labels(labels: list[str]) -> list[str]:
    """Number the repeats: a, a-2, a-3."""
    distinct: dict[str, None] = {}
    for label in labels:
        numbered = (f"{label}-{n}" for n in itertools.count(2))
        free = (name for name in numbered if name not in distinct and name not in labels)
        distinct[next(free) if label in distinct else label] = None
    return list(distinct)
