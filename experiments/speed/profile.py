"""Where a generation of MOEA/D-SAS goes, by JAX's profiler: `python -m experiments.speed.profile`.

Shares are of the time in kernels, over a run of 100 generations. The profiler adds about a
microsecond to each kernel, so parts made of many small ones look larger than they are.
"""

import argparse
import collections
import os
import re
import tempfile
from pathlib import Path

from experiments.measuring import ROOT, Row, markdown, write_rows
from experiments.paper import settings as paper

GENERATIONS = 100
PARTS = ("mating", "variation", "evaluation", "nearest cell", "DBS", "ABS")  # named scopes


def profile(label: str, association: str, kernels: str, dumps: Path) -> Row:
    import jax

    import jaxsas

    problem = paper.problem(label)
    algorithm = paper.sas(problem, association=association)

    def run() -> None:
        budget = (GENERATIONS + 1) * algorithm.size
        jaxsas.minimize(problem, algorithm, evaluations=budget, kernels=kernels, progress=False)

    earlier = set(dumps.iterdir())
    run()
    modules = (
        path
        for path in set(dumps.iterdir()) - earlier
        if path.name.endswith("after_optimizations.txt")
    )
    loop = max((path.read_text() for path in modules), key=len)
    scopes = dict(
        re.findall(r'^ *(?:ROOT )?%?([\w.-]+) = (?:.*op_name="([^"]*)")?', loop, re.MULTILINE)
    )
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            run()
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    time: collections.Counter[str] = collections.Counter()
    calls: collections.Counter[str] = collections.Counter()
    for event in (e for plane in trace.planes for line in plane.lines for e in line.events):
        if event.name in scopes and not event.name.startswith(("while", "cond", "call")):
            time[next((p for p in PARTS if p in scopes.get(event.name, "")), "rest")] += (
                event.duration_ns
            )
            calls[event.name] += 1
    in_a_round = [
        n for name, n in calls.items() if re.search(r"/round/[^/]*$", scopes.get(name, ""))
    ]
    shares = {part: f"{time[part] / time.total():.0%}" for part in (*PARTS, "rest")}
    counts = {
        "kernels": round(calls.total() / GENERATIONS),
        "ABS rounds": max(in_a_round, default=0) / GENERATIONS,
    }
    return {"problem": label, "path": f"{association}, {kernels}", **shares, **counts}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "benchmark")
    out = parser.parse_args().out
    with tempfile.TemporaryDirectory() as dumps:
        os.environ["XLA_FLAGS"] = f"--xla_dump_to={dumps}"  # read when the backend starts
        paths = (("cells", "cpu"), ("exact", "cpu"), ("exact", "accelerator"))
        rows = [profile(label, *path, Path(dumps)) for label in ("uf1", "uf8") for path in paths]
    write_rows(out / "speed-profile.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
