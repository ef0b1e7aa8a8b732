"""Loading results."""

import os
from collections import defaultdict
from typing import Any

import numpy as np

from jaxsas.core import rows
from jaxsas.core.rows import Rows
from jaxsas.results import storage
from jaxsas.results.files import container, upgrade
from jaxsas.results.files.atomic import as_path
from jaxsas.results.result import History, Result


def load(path: str | os.PathLike[str]) -> Any:
    """The `Result` in a file, or the results so far in a checkpoint. No code is executed.

    The checkpoint of a call with several problems gives a list. A file that is damaged, foreign
    or of a newer format raises `FormatError`.
    """
    file = as_path("path", path)
    contents = upgrade.read(file)
    with container.intact(file):
        later = defaultdict[tuple[int, int], list[Rows]](list)
        for job, seed, change in storage.changes(contents):
            later[job, seed].append(rows.under("done/", change))
        results = []
        for number, fields in enumerate(storage.unpack(contents)):
            job = contents.header["begun"][number] if "begun" in contents.header else number
            _add_rows(fields, [rows.joined(later[job, s]) for s in range(len(fields["seeds"]))])
            history = fields.pop("history", None)
            results.append(Result(**fields, history=history and History(**history)))
    if not results:
        raise container.FormatError(
            f"{file} holds no whole population yet; repeat the call that wrote it to carry on"
        )
    return results[0] if len(results) == 1 else results


def _add_rows(fields: storage.Fields, later: list[Rows]) -> None:
    """Count each seed's evaluations that were made after the members were saved, and list them."""
    for seed, made in enumerate(later):
        if count := rows.count(made):
            fields["evaluations"][seed] += count
            fields["failed_evaluations"][seed] += rows.failed(made).sum()
            made["generation"] = np.full(count, fields["generations"][seed] + 1, np.int32)
    if "logs" in fields:
        fields["logs"] = tuple(map(rows.joined, zip(fields["logs"], later, strict=True)))
