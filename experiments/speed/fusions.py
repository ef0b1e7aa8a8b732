"""The size of a generation's program on a CPU: `python -m experiments.speed.fusions`.

XLA compiles each fusion as a kernel of its own, so the time to compile follows their number. The
command stores the counts for the installed JAX, and a test fails if they have risen since.
"""

import jax

import jaxsas
from experiments.chunk import Chunk
from experiments.measuring import RESULTS, Row, markdown, read_rows, write_rows

STORED = RESULTS / "speed-fusions.csv"
GUARDED = ("SASPlus", "MOEADSAS")
SERIES = "{}.{}.x".format(*jax.__version_info__)


def fusions(name: str) -> int:
    """Of the algorithm with 100 members on ZDT1, in all branches and loops."""
    problem = jaxsas.get_problem("zdt1")
    chunk = Chunk.of(getattr(jaxsas, name)(100), problem, 1, "cpu")
    return str(chunk.compiled(chunk.blank_state()).code.as_text()).count(" fusion(")


def stored_fusions(name: str) -> int:
    """The count for this series of JAX, or for the newest one if it has none."""
    counts = {row["JAX"]: int(row[name]) for row in read_rows(STORED)}
    return counts.get(SERIES, [*counts.values()][-1])


def main() -> None:
    rows: dict[str, Row] = {row["JAX"]: row for row in read_rows(STORED)}
    rows[SERIES] = {"JAX": SERIES} | {name: fusions(name) for name in GUARDED}
    ordered = [rows[series] for series in sorted(rows)]
    write_rows(STORED, ordered)
    print(markdown(ordered))


if __name__ == "__main__":
    main()
