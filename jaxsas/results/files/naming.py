"""File names made from users' labels."""

import hashlib
import re


def file_stem(label: str) -> str:
    """A name that is safe everywhere, and differs when labels do, if only in case."""
    stem = re.sub(r"[^a-z0-9_-]+", "-", label.lower()).strip("-")[:60]
    return (
        stem
        if stem == label
        else f"{stem}-{hashlib.sha256(label.encode()).hexdigest()[:6]}".lstrip("-")
    )


def distinct_labels(labels: list[str]) -> list[str]:
    """Number the repeats: a, a-2, a-3."""
    distinct: dict[str, None] = {}
    for label in labels:
        numbered = (f"{label}-{n}" for n in range(2, len(labels) + 2))
        distinct[
            label
            if label not in distinct
            else next(n for n in numbered if n not in distinct and n not in labels)
        ] = None
    return list(distinct)
