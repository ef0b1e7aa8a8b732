"""Every public operator and indicator answers for the numbers that it was given, or refuses.

Each case has a reference in NumPy's float64, or in moocore. An operator that draws random numbers
or makes many greedy choices is instead compared with itself on a small copy of the input, which
differs by an offset and a power of two alone.
"""

import re

import jax
import moocore
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxsas
from jaxsas import indicators
from jaxsas import operators as ops

N, LEAST_EXTENT = 8, 1e-30  # a smaller extent counts as none
KEY, ALL, ROW = jax.random.key(0), np.ones(N, bool), np.arange(N)
WEIGHTS, CELL = np.array([[1, 0.125], [0.5, 0.5], [0.125, 1]]), np.arange(N, dtype=np.int32) % 3
UNIT = WEIGHTS / np.linalg.norm(WEIGHTS, axis=1, keepdims=True)
# F = offset + unit * small, where `small` holds whole numbers below 64.
INPUTS = {
    "int64 that int32 wraps": (0, 2**27),
    "int64 that float32 merges": (2**40, 1),
    "int64 that float64 merges": (2**60, 1),
    "float64 that float32 merges": (2.0**30, 1.0),
    "float64 above float32": (0.0, 2.0**200),
    "float64 below float32": (0.0, 2.0**-200),
}
WITHOUT_MEMBERS_VALUES = {
    *("Variation", "cell_donors", "compact", "fill_random", "fork", "neighbor_donors"),
    *("other_members", "random_members", "weight_vectors", "chosen_samples", "INDICATORS"),
    *("Flip", "Inversion", "OrderCrossover"),  # of positions, which `Problem` keeps below 2**23
}


def dominance(F):
    return (F[:, None] <= F).all(axis=2) & (F[:, None] < F).any(axis=2)


def angles(F, vectors):
    return np.abs(np.arctan2(*F.T)[:, None] - np.arctan2(*vectors.T))


def off_diagonal(matrix):
    return np.where(np.eye(N, dtype=bool), np.inf, matrix)


def crowding(F):
    order = np.argsort(F, axis=0)
    line = np.take_along_axis(F, order, 0)
    gaps = np.pad((line[2:] - line[:-2]) / np.ptp(F, 0), ((1, 1), (0, 0)), constant_values=np.inf)
    return np.take_along_axis(gaps, np.argsort(order, axis=0), 0).sum(axis=1)


def penalized(F):
    gaps = np.sort(angles(UNIT, UNIT), axis=1)[:, 1]
    cell = angles(F, UNIT).argmin(axis=1)
    return (1 + angles(F, UNIT).min(axis=1) / gaps[cell]) * np.hypot(*F.T), cell


def contributions(F, corner):
    front = moocore.is_nondominated(F)
    found = np.zeros(N)
    found[front] = moocore.hv_contributions(F[front], ref=corner)
    return found


def least(F, count):
    return F[:, 0] <= np.sort(F[:, 0])[count - 1]


def members(F):
    return ops.Population.from_values(F, F)


def varied(operator):
    def call(F, low, high):
        space = ops.Space(1.0 * low[None], 1.0 * high[None])
        return operator(KEY, (F, F[::-1], F[np.roll(ROW, 1)]), space)

    return call, SAME_WAY_ACROSS


SAME, SAME_WAY_ACROSS = "as on the small copy", "as on the small copy, from low to high"
# By name: a call of F and the corners of a box around it, and its reference.
CASES = {
    "dominates": (lambda F, *_: ops.dominates(F), lambda F, *_: dominance(F)),
    "nondominated": (lambda F, *_: ops.nondominated(F), lambda F, *_: ~dominance(F).any(axis=0)),
    "pareto_ranks": (
        lambda F, *_: ops.pareto_ranks(F),
        lambda F, *_: (rank := moocore.pareto_rank(F)) - rank.min() + 1,
    ),
    "strength_fitness": (
        lambda F, *_: ops.strength_fitness(np.zeros((N, 2), np.float32), violation=F[:, 0]),
        lambda F, *_: (beats := F[:, :1] < F[:, 0]).sum(axis=1) @ beats,
    ),
    "split_fronts": (
        lambda F, *_: ops.split_fronts(F[:, 0] if F.dtype.kind == "i" else ops.pareto_ranks(F)),
        SAME,
    ),
    "crowding_distance": (
        lambda F, *_: ops.crowding_distance(F, np.ones(N, int)),
        lambda F, *_: crowding(F),
    ),
    "contenders": (lambda F, *_: ops.contenders(F[:, 0], 3)[0], lambda F, *_: least(F, 3)),
    "fill_least": (lambda F, *_: ops.fill_least(F[:, 0], ~ALL, ALL, 3), lambda F, *_: least(F, 3)),
    "least_in_cells": (
        lambda F, *_: ops.least_in_cells(F[:, 0], 0 * CELL, ALL, 1),
        lambda F, *_: least(F, 1),
    ),
    "fill_niches": (
        lambda F, *_: ops.fill_niches(KEY, 0 * CELL, ~ALL, ALL, 1, F[:, 0]),
        lambda F, *_: least(F, 1),
    ),
    "drop_least": (
        lambda F, *_: ops.drop_least(lambda _: F[:, 0], ALL, 5),
        lambda F, *_: ~least(F, 3),
    ),
    "tournament": (lambda F, *_: ops.tournament(KEY, (F[:, 0], F[:, 1]), 20), SAME),
    "drop_crowded": (lambda F, *_: ops.drop_crowded(F, ALL, 5), SAME),
    "drop_nearest": (lambda F, *_: ops.drop_nearest(F, ALL, 5), SAME),
    "representatives": (lambda F, *_: ops.representatives(F, 3), SAME),
    "sas_select": (lambda F, low, _: ops.sas_select(F, WEIGHTS, low, 3), SAME),
    "dbs_sort": (lambda F, low, _: ops.dbs_sort(F, WEIGHTS, low, 3), SAME),
    "abs_select": (lambda F, low, _: ops.abs_select(F, low, ROW == 0, ALL, 4), SAME),
    "fit_front": (lambda F, *_: ops.fit_front(F, ALL), SAME),
    "survival_scores": (
        lambda F, *_: ops.survival_scores(F, ~ALL, ~ALL, 2.0, 4),
        lambda F, *_: 1 / np.maximum(np.hypot(*F.T), 1e-8),
    ),
    "neighbor_distance": (
        lambda F, *_: ops.neighbor_distance(F),
        lambda F, *_: off_diagonal(cdist(F, F)).min(axis=1),
    ),
    "pairwise": (
        lambda F, *_: ops.pairwise(lambda a, b: abs(a - b).max(), F, reduce="min"),
        lambda F, *_: off_diagonal(abs(F[:, None] - F).max(axis=2)).min(axis=1),
    ),
    "hypervolume_contributions": (
        lambda F, _, high: ops.hypervolume_contributions(F, high),
        lambda F, _, high: contributions(F, high),
    ),
    "translate": (lambda F, low, _: ops.translate(F, low), lambda F, low, _: F - low),
    "clear_rounding": (lambda F, *_: ops.clear_rounding(F), lambda F, *_: F),
    "extent": (
        lambda F, *_: ops.extent(F),
        lambda F, *_: np.where(F.max(axis=0) > LEAST_EXTENT, F.max(axis=0), 1),
    ),
    "ranges": (
        lambda F, *_: ops.ranges(members(F)),
        lambda F, *_: np.where(np.ptp(F, axis=0) > LEAST_EXTENT, np.ptp(F, axis=0), 1),
    ),
    "ideal_point": (lambda F, *_: ops.ideal_point(members(F)), lambda F, *_: F.min(axis=0)),
    "extreme_points": (
        lambda F, *_: ops.extreme_points(F),
        lambda F, *_: [
            (np.where(F < 1e-3, 0, F) * own).max(axis=1).argmin() for own in ([1, 1e6], [1e6, 1])
        ],
    ),
    "intercepts": (
        lambda F, *_: ops.intercepts(F[:2] * np.eye(2, dtype=np.int8))[0],
        lambda F, *_: F[:2].diagonal(),
    ),
    "scalarize": (
        lambda F, *_: ops.scalarize(F, WEIGHTS[0]),
        lambda F, *_: (F / WEIGHTS[0]).max(axis=1),
    ),
    "associate": (
        lambda F, *_: ops.associate(F, WEIGHTS),
        lambda F, *_: angles(F, UNIT).argmin(axis=1),
    ),
    "angle_to_cell": (
        lambda F, *_: ops.angle_to_cell(F, WEIGHTS, 0 * CELL),
        lambda F, *_: angles(F, UNIT)[:, 0],
    ),
    "ray_distance": (
        lambda F, *_: ops.ray_distance(F, WEIGHTS, 0 * CELL),
        lambda F, *_: np.sin(angles(F, UNIT)[:, 0]) * np.hypot(*F.T),
    ),
    "least_angles": (
        lambda F, *_: 1 + ops.least_angles(F),  # an angle is as precise as a unit vector
        lambda F, *_: 1 + off_diagonal(angles(F, F)).min(axis=1),
    ),
    "penalized_distance": (
        lambda F, *_: ops.penalized_distance(F, WEIGHTS, 1.0),
        lambda F, *_: penalized(F),
    ),
    "take": (lambda F, *_: ops.take(F, CELL), lambda F, *_: F[CELL]),
    "when": (lambda F, *_: ops.when(True, lambda own: own[::-1], F), lambda F, *_: F[::-1]),
    "Population": (lambda F, *_: members(F).join(members(F)).pick(CELL).F, lambda F, *_: F[CELL]),
    "Space": (
        lambda F, low, high: ops.Space(low[None], high[None]).snap(F),
        lambda F, *_: F,
    ),
    "SBX": varied(ops.SBX()),
    "DE": varied(ops.DE()),
    "PolynomialMutation": varied(ops.PolynomialMutation()),
    "UniformCrossover": varied(ops.UniformCrossover()),
    "Chain": varied(ops.Chain(ops.DE(), ops.UniformCrossover())),
    "ByKind": varied(ops.ByKind(numbers=ops.DE())),
    "igd": (
        lambda F, low, _: jaxsas.igd(F, low[None]),
        lambda F, low, _: moocore.igd(F, low[None]),
    ),
    "igd_plus": (
        lambda F, low, _: jaxsas.igd_plus(F, low[None]),
        lambda F, low, _: moocore.igd_plus(F, low[None]),
    ),
    "hypervolume": (
        lambda F, _, high: jaxsas.hypervolume(F, high),
        lambda F, _, high: moocore.hypervolume(F, ref=high),
    ),
}
CASES["measure"] = (
    lambda F, low, _: indicators.measure("igd", F, low[None], None),
    CASES["igd"][1],
)


def arguments(name, offset, unit):
    rng = np.random.default_rng(list(name.encode()))
    small = 1 + np.column_stack([rng.permutation(63)[:N] for _ in range(2)])
    return tuple(offset + unit * own for own in (small, np.zeros(2, int), np.full(2, 64)))


def check(name, function, label, *, may_refuse, rtol=1e-12, on_small=None):
    reference, (offset, unit) = CASES[name][1], INPUTS[label]
    given = arguments(name, offset, unit)
    try:
        found = jax.device_get(function(*given))
    except (ValueError, TypeError, RuntimeError) as error:
        assert may_refuse, (label, error)
        assert re.search(r"astype\(float\)|subtract an offset|by its range", str(error))
        return
    if isinstance(reference, str):
        with jax.enable_x64(rtol < 1e-6):
            small = arguments(name, 0 * offset, type(unit)(1))
            expected = jax.device_get((on_small or function)(*small))
        expected = expected if reference is SAME else offset + unit * expected.astype(float)
    else:  # beyond 2**53, only what works on the integers themselves can have answered
        expected = reference(*(own if offset > 2**53 else own.astype(float) for own in given))
    pairs = zip(found, expected, strict=True) if isinstance(found, tuple) else [(found, expected)]
    for own, right in pairs:
        np.testing.assert_allclose(own, right, rtol, err_msg=label)


def test_every_public_name_has_a_case():
    assert {*ops.__all__, *indicators.__all__} - WITHOUT_MEMBERS_VALUES == set(CASES)


def test_dominance_is_exact_for_int64_and_float64():
    wraps, merges = np.array([[3 * 10**9, 6], [10**9, 6]]), [[20_000_001, 5], [20_000_000, 6]]
    assert ops.nondominated(wraps).tolist() == [False, True]
    assert ops.pareto_ranks(wraps).tolist() == [2, 1]
    for F in (merges, np.array(merges, float), jax.numpy.array(merges)):
        assert ops.nondominated(F).tolist() == [True, True]
        assert ops.pareto_ranks(F).tolist() == [1, 1]
    with pytest.raises(TypeError, match=r"F must be floats when it is traced.*astype\(float\)"):
        jax.jit(ops.nondominated)(wraps)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_exact_or_the_input_is_refused(name):
    jax.config.update("jax_disable_most_optimizations", True)  # until the next test
    call = CASES[name][0]
    jitted = jax.jit(call)

    def on_floats(*given):
        return jitted(*(own if name == "split_fronts" else 1.0 * own for own in given))

    def with_constants(*given):
        return jax.jit(lambda: call(*given))()

    for label, (offset, unit) in INPUTS.items():
        if name == "fit_front" and unit < LEAST_EXTENT:
            continue
        # What `drop_least` compares exists only inside its loop, and front numbers are int32.
        narrow = offset > 2**53 or name in ("drop_least", "split_fronts")
        check(name, call, label, may_refuse=narrow, on_small=on_floats)
        if name in ops.__all__:  # an indicator of constants is computed on the host
            check(name, with_constants, label, may_refuse=True, rtol=1e-5)
        if name != "measure":
            with jax.enable_x64(True):
                check(name, jitted, label, may_refuse="int64" in label)


@pytest.mark.parametrize("name", ["igd", "igd_plus", "hypervolume"])
def test_traced_indicators_use_the_whole_range_of_float32(name):
    call, reference = CASES[name]
    jitted, power = jax.jit(call), 55 if name == "hypervolume" else 110
    for unit in (2.0**power, 2.0**-power):
        given = arguments(name, 0, unit)
        np.testing.assert_allclose(jitted(*given), reference(*given), 1e-5)
