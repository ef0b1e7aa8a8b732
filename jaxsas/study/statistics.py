"""Tests on scores where less is better. SciPy's statistics import slowly, so they load on use."""

import math

import numpy as np
from numpy.typing import NDArray


def mean_and_deviation(values: NDArray) -> tuple[float, float]:
    """The mean and the sample deviation, which is NaN for one value or with an infinite one."""
    if not len(values):
        return np.nan, np.nan
    defined = len(values) > 1 and np.isfinite(values).all()
    return float(values.mean()), float(values.std(ddof=1)) if defined else np.nan


def rank_sum(first: NDArray, second: NDArray) -> tuple[bool, float]:
    """Whether the first sample ranks better, and the two-sided p, corrected for ties."""
    from scipy import stats

    if len(np.unique(np.concatenate([first, second]))) == 1:
        return False, 1.0
    test = stats.mannwhitneyu(first, second)
    return bool(test.statistic < len(first) * len(second) / 2), float(test.pvalue)


def least_p(count: int) -> float:
    """The least p that the exact rank-sum test can give for two samples of this size."""
    return 2 / math.comb(2 * count, count)


def holm(p_values: list[float]) -> list[float]:
    """The p values, corrected by Holm's method for the number of tests."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)].tolist()


def friedman(costs: NDArray) -> tuple[NDArray, float]:
    """The mean rank of each column of costs [problem, algorithm], and p of Friedman's test.

    p is NaN for fewer than two problems or three algorithms, or if all are tied.
    """
    from scipy import stats

    ranks = stats.rankdata(costs, axis=1)
    testable = costs.shape[0] > 1 and costs.shape[1] > 2 and np.ptp(ranks) > 0
    p = float(stats.friedmanchisquare(*ranks.T).pvalue) if testable else np.nan
    return ranks.mean(axis=0), p


def nemenyi(ranks: NDArray, problems: int, level: float) -> tuple[float, list[float]]:
    """From mean ranks over so many problems: the critical difference, and p for each pair."""
    from scipy import stats

    count = len(ranks)
    spread = stats.studentized_range(
        count, np.inf, scale=(count * (count + 1) / 12 / problems) ** 0.5
    )
    first, second = np.triu_indices(count, 1)
    return float(spread.isf(level)), spread.sf(np.abs(ranks[first] - ranks[second])).tolist()
