"""The README's figures, each taken from a stored table."""

import collections

from experiments.measuring import RESULTS, markdown, read_rows

SAS_CELLS, SAS_EXACT = "MOEA/D-SAS, cells", "MOEA/D-SAS, exact"


def _figure(table: str, column: str, **where: str) -> float:
    """From the first row that has these cells."""
    rows = read_rows(RESULTS / f"{table}.csv")
    return float(next(row for row in rows if where.items() <= row.items())[column])


def _verdicts(table: str) -> str:
    counts = collections.Counter(row["verdict"] for row in read_rows(RESULTS / f"{table}.csv"))
    return ", ".join(f"{word} on {counts[word]}" for word in ("better", "level", "worse"))


def speed() -> str:
    names = {
        "SASPlus": "SASPlus, the default",
        SAS_CELLS: "MOEA/D-SAS, cell association",
        SAS_EXACT: "MOEA/D-SAS, exact association",
    }
    columns = {"Over genoxide's MOEA/D-DE": "speed-up", "Over pygmo's MOEA/D-DE": "over pygmo"}
    return markdown(
        [
            {"Throughput of": shown}
            | {
                title: f"{_figure('speed-standard', column, problem='dtlz2', algorithm=name):.2f}x"
                for title, column in columns.items()
            }
            for name, shown in names.items()
        ]
    )


def processes() -> str:
    def study(algorithm: str) -> float:
        return _figure("speed-cold", "process s", problems="dtlz2", algorithm=algorithm)

    first, later, pymoo = (
        _figure("speed-first", "process s", cache=cache) for cache in ("empty", "filled", "")
    )
    rows = {
        "One run of 30,000 evaluations on ZDT1": f"SASPlus {first:.1f} s the first time and "
        f"{later:.1f} s after that; pymoo's NSGA-II {pymoo:.1f} s",
        "30 seeds of 300,000 evaluations on DTLZ2, nothing cached": "SASPlus "
        f"{study('SASPlus'):.0f} s; MOEA/D-SAS with cells {study(SAS_CELLS):.0f} s; genoxide "
        f"{study('genoxide MOEA/D-DE'):.0f} s; pygmo {study('pygmo MOEA/D-DE'):.0f} s",
    }
    return markdown([{"A whole process": job, "Time": time} for job, time in rows.items()])


def quality() -> str:
    mean = _figure("plus-paper", "ratio", problem="geometric mean")
    rows = {
        "6 pymoo problems, **not tuned on** (two are variants of tuning problems, and two served "
        "as checks), against the better of its NSGA-II and NSGA-III": _verdicts("plus-unseen"),
        "DAS-CMOP and MaF, **not tuned on**, against our CCMO and our NSGA-III": (
            _verdicts("plus-unseen-suites")
        ),
        "10 small problems at 300 evaluations, **used in tuning**, against Optuna's TPE": (
            _verdicts("plus-scarce")
        ),
        "28 constrained problems of MW and LIR-CMOP, **used in tuning**, against our CCMO": (
            _verdicts("plus-constrained")
        ),
        "The paper's 17 problems, **used in tuning**, with its 300 or 600 members and 300,000 "
        "evaluations, against the best IGD that it publishes": (
            f"{_verdicts('plus-paper')}; {mean:.2f} times that IGD in geometric mean"
        ),
        "28 DTLZ problems of 5 to 15 objectives, **used in tuning**, against the better of our "
        "MOEA/D-SAS and NSGA-III": _verdicts("plus-many"),
    }
    return markdown(
        [{"Problems": problems, "SASPlus is": found} for problems, found in rows.items()]
    )


TABLES = {"headline-speed": speed, "headline-processes": processes, "headline-quality": quality}
