"""The output folder: nothing in it is replaced unless the user asks, or extends the same work."""

import itertools
import json
import shutil
from pathlib import Path

from jaxsas.results.files.atomic import require_writable, write_text

MANIFEST = "jaxsas-run.json"


def claim_folder(
    given: str | None, request: dict[str, object], outputs: list[str], overwrite: bool
) -> Path:
    """A writable folder for `outputs`. One that holds another request's results is refused.

    `outputs[0]` holds the checkpoints. They notice the differences that `request` does not record.
    """
    folder = _new_folder() if given is None else Path(given).expanduser()
    require_writable(folder)
    manifest = folder / MANIFEST
    existing = [folder / name for name in outputs if (folder / name).exists()]
    if overwrite:
        for path in existing:
            if not path.is_dir():
                path.unlink()
            elif manifest.exists():  # never a folder that we did not make
                shutil.rmtree(path)
    elif folder / outputs[0] in existing and _stored(manifest) == request:
        print(f"Resuming the work in {folder}; its tables and pictures will be written again.")
    elif existing or _stored(manifest).get("command") not in (None, request["command"]):
        raise FileExistsError(
            f"{folder} already holds the results of another command"
            f"{_difference(_stored(manifest), request)}; "
            "choose another --out, or pass --overwrite"
        )
    write_text(manifest, json.dumps(request, indent=1))
    return folder


def _difference(stored: dict[str, object], request: dict[str, object]) -> str:
    for key, now in request.items():
        if stored.get(key, now) != now:
            return f" ({key} {stored[key]!r}, now {now!r})"
    return ""


def _stored(manifest: Path) -> dict[str, object]:
    try:
        return json.loads(manifest.read_text())
    except (OSError, ValueError):
        return {}


def _new_folder() -> Path:
    return next(
        path for n in itertools.count(1) if not (path := Path("results", f"run-{n}")).exists()
    )
