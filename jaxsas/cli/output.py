"""The output folder: nothing in it is replaced unless the user asks, or extends the same work."""

import itertools
import json
import shutil
from pathlib import Path
from typing import Any

from jaxsas.files.atomic import require_writable, write_text

MANIFEST = "jaxsas-run.json"


def claim_folder(
    given: str | None, request: dict[str, Any], outputs: list[str], overwrite: bool
) -> Path:
    """A folder in which `outputs` may be written for this request, proven to be writable."""
    folder = _new_folder() if given is None else Path(given).expanduser()
    require_writable(folder)
    manifest = folder / MANIFEST
    if overwrite:
        for name in outputs:
            if name == "cells" and manifest.exists():
                shutil.rmtree(folder / name, ignore_errors=True)
            elif name != "cells":
                (folder / name).unlink(missing_ok=True)
    elif existing := [name for name in outputs if (folder / name).exists()]:
        if _stored(manifest) != request:
            raise FileExistsError(
                f"{folder} already holds {existing[0]} from another command; "
                "choose another --out, or pass --overwrite"
            )
        print(f"Resuming the work in {folder}; its tables and pictures will be written again.")
    elif (
        manifest.exists()
        and _stored(manifest) != request
        and any((folder / name).exists() for name in ("cells", "checkpoint.npz"))
    ):
        raise FileExistsError(
            f"{folder} holds the results of another command; choose another --out, "
            "or pass --overwrite"
        )
    write_text(manifest, json.dumps(request, indent=1))
    return folder


def _stored(manifest: Path) -> Any:
    try:
        return json.loads(manifest.read_text())
    except (OSError, ValueError):
        return None


def _new_folder() -> Path:
    return next(
        path for n in itertools.count(1) if not (path := Path("results", f"run-{n}")).exists()
    )
