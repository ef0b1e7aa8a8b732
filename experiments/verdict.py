"""The one rule by which the manual calls a result better than, level with or worse than another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from jaxsas.study.statistics import rank_sum

SIGNIFICANCE, MARGIN = 0.05, 0.005


class Verdict(NamedTuple):
    """A word, and the figures that decided it."""

    ours: float
    theirs: float
    p: float
    word: str

    def columns(self, ours: str, theirs: str) -> dict[str, Any]:
        """As cells of a table, with these names for the two figures."""
        return {ours: self.ours, theirs: self.theirs, "p": self.p, "verdict": self.word}


def judge(
    ours: ArrayLike,
    theirs: ArrayLike,
    figure: Callable[[Any], Any] = np.median,
    *,
    maximize: bool = False,
) -> Verdict:
    """Level, unless a rank test and the two figures that a table shows both favour one side.

    Args:
        ours: A score for each run.
        theirs: The same, for the rank-sum test, or one published figure, for the signed-rank test.
        figure: What the table shows of each side. The two must differ by more than `MARGIN`.
    """
    sign = -1 if maximize else 1
    own, other = (sign * np.asarray(scores, float) for scores in (ours, theirs))
    if other.ndim:
        ahead, p = rank_sum(own, other)
    else:
        ahead = stats.wilcoxon(own - other, alternative="less").pvalue < 0.5
        p = float(stats.wilcoxon(own - other).pvalue)
    shown = float(figure(own)), float(figure(other))
    word = "better" if ahead else "worse"
    agreed = p < SIGNIFICANCE and word == by_figures(*shown)
    return Verdict(sign * shown[0], sign * shown[1], p, word if agreed else "level")


def by_figures(ours: float, theirs: float) -> str:
    """The half of the rule that needs no test. Less is better."""
    if ours == theirs or abs(ours - theirs) <= MARGIN * min(abs(ours), abs(theirs)):
        return "level"
    return "better" if ours < theirs else "worse"
