"""SAS, DBS and ABS in every form, against the plain NumPy reference and the authors' program."""

import functools
import itertools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from samples import KINDS, in_form, sample

import jaxsas
from jaxsas._backend import forms, sas
from jaxsas._backend.forms import Form
from jaxsas._backend.geometry import unit_vectors
from jaxsas._backend.greedy import farthest
from jaxsas._backend.keys import UNRANKED, keys_stored, least_k_by_chunks, magnitude_key
from jaxsas._backend.lists import small_dbs
from jaxsas._backend.lists.pool import Pool, Sorting
from jaxsas.operators import associate, fill_niches, fill_random, selection
from jaxsas.operators.subproblems import scalarizer, subproblems_of

CASES = json.loads((Path(__file__).parents[1] / "data/selection_cases.json").read_text())
slow = pytest.mark.slow
every_form = pytest.mark.parametrize("form", Form, ids=lambda form: form.name)


def assert_selects_like_plain(F, W, ideal, L, association, decomposition="tchebycheff", **options):
    expected, alpha, rounds = plain.sas(F, W, ideal, L, association, decomposition)
    got = jaxsas.sas_select(
        F, W, ideal, L, association=association, decomposition=decomposition, **options
    )
    assert (got[0].tolist(), int(got[1])) == (expected, alpha), f"L = {L}"
    return rounds


@pytest.mark.parametrize(
    ("form", "decomposition"),
    [(Form.PLAIN, "tchebycheff"), (Form.SMALL, "tchebycheff")]
    + [pytest.param(form, "tchebycheff", marks=slow) for form in (Form.LARGE, Form.ACCELERATOR)]
    + [
        pytest.param(form, name, marks=slow)
        for form in (Form.PLAIN, Form.SMALL)
        for name in ("pbi", "weighted_sum")
    ],
    ids=lambda value: getattr(value, "name", value),
)
@pytest.mark.parametrize("association", ["exact", "cells"])
def test_selection_equals_algorithms_1_to_3(association, decomposition, form):
    with in_form(form, 24 * 48):
        rounds = [
            assert_selects_like_plain(*sample(seed, kind), L, association, decomposition)
            for seed in range(3)
            for kind in KINDS
            for L in (1, 2, 7, 20, 32, 40, 48)
        ]
    assert min(rounds) == 1
    assert max(rounds) >= 3


@pytest.mark.parametrize("association", ["exact", "cells"])
@pytest.mark.slow
def test_accelerator_selection_in_blocks_and_float64(association, monkeypatch):
    in_blocks = functools.partial(selection.survivors, block_bytes=200_000)
    monkeypatch.setattr(selection, "survivors", in_blocks)
    monkeypatch.setattr(forms, "WAIT_PAIRS", 0)
    with jax.enable_x64(True), in_form(Form.LARGE, 83 * 166):  # too large for a table of cells
        for kind in KINDS:
            for L in (3, 25, 70, 166):
                F, W, ideal = sample(5, kind, 83, 2)
                assert_selects_like_plain(F, W, ideal, L, association, "pbi", kernels="accelerator")


def test_top_k_by_chunks_equals_a_stable_sort():
    rng = np.random.default_rng(0)
    values = rng.integers(0, [[3], [40], [10**6]], (3, 1003)).astype(np.float32)
    values[0, 5:] = np.inf
    for count in (1, 7, 24):
        got = jax.jit(least_k_by_chunks, static_argnums=1)(magnitude_key(values), count)
        np.testing.assert_array_equal(got, np.argsort(values, 1, "stable")[:, :count])


@pytest.mark.parametrize(("association", "listed"), [("exact", 1), ("cells", 1), ("cells", 70)])
def test_lists_from_angles_computed_again_equal_those_from_stored_ones(association, listed):
    @jax.jit
    def both(f, W, live):
        subproblems = subproblems_of(W, "tchebycheff", listed)
        cell = associate(f, subproblems) if association == "cells" else None
        pool = Pool(f.T, unit_vectors(f.T), cell, subproblems, scalarizer("tchebycheff", 0))
        sorting, none = Sorting(live, 1, 3, 70, 4, 4), jnp.full(139, UNRANKED, jnp.int32)
        # Lists with a place for everyone take no chunks. The last chunk of the others is short.
        return [sas.dbs(pool, none, sorting, subproblems, places) for places in (4, 139)]

    assert keys_stored(139, 4) < keys_stored(139, 139)
    with jax.enable_x64(True), forms.using("accelerator"):
        for seed, kind in enumerate(KINDS):
            F, W, ideal = sample(seed, kind, 70)
            live = np.random.default_rng(seed).random(139) < (1, 0.5, 0.05, 0.8)[seed]
            np.testing.assert_array_equal(*both(F[1:] - ideal, W, live), kind)


@pytest.mark.slow
def test_long_lists_on_both_sides_of_a_middle_capacity(monkeypatch):
    monkeypatch.setattr(sas, "CAPACITY_GROWTH", 4)
    F, W, ideal = sample(2, "clumped", 130, 2)
    middle = sas._capacities(selection.USUAL_L, len(F), len(F))[1]
    assert middle < len(F)
    for L in (middle, middle + 1, len(F)):
        assert_selects_like_plain(F, W, ideal, L, "exact", kernels="accelerator")


@pytest.mark.parametrize(
    "form",
    [
        Form.PLAIN,
        Form.SMALL,
        *(pytest.param(form, marks=slow) for form in (Form.LARGE, Form.ACCELERATOR)),
    ],
    ids=lambda form: form.name,
)
def test_selection_equals_the_authors_program(form):
    for size in {len(case["weights"]) for case in CASES}:
        with in_form(form, 2 * size**2):
            for case in (case for case in CASES if len(case["weights"]) == size):
                inputs = (case[name] for name in ("F", "weights", "ideal", "L"))
                indices, alpha = jaxsas.sas_select(
                    *inputs, association="cells", decomposition=case["decomposition"], penalty=10
                )
                assert (indices.tolist(), int(alpha)) == (sorted(case["selected"]), case["alpha"])


@pytest.mark.parametrize("size", [150, 850])
@pytest.mark.parametrize("association", ["exact", "cells"])
@pytest.mark.slow
def test_short_lists_complete_and_equal_a_sort(association, size):
    """The general path would hide a fast path that always gave up."""
    F, W, ideal = sample(0, "near_front", size)

    @jax.jit
    def lists(f, W):
        subproblems, live = subproblems_of(W, "tchebycheff", size), jnp.ones(len(f), bool)
        pool = Pool(f.T, unit_vectors(f.T), associate(f, subproblems), subproblems, None)
        make = small_dbs.sieve_angles if association == "exact" else small_dbs.walk_cells
        return make(pool, live, jnp.int32(22), 32)

    solutions, listed, complete = map(np.asarray, lists(F - ideal, W))
    assert complete
    angle = plain.angles(F - ideal, W)
    for j in range(0, size, 7):
        keys = (
            angle[:, j]
            if association == "exact"
            else np.argsort(plain.cell_order(W, j))[angle.argmin(axis=1)]
        )
        assert sorted(solutions[listed[:, j], j]) == sorted(np.argsort(keys, kind="stable")[:22])


@pytest.mark.parametrize("form", [Form.PLAIN, Form.SMALL], ids=lambda form: form.name)
@pytest.mark.slow
def test_parts_work_under_a_users_jit_and_vmap(form):
    batch = [sample(seed, kind) for seed, kind in enumerate(KINDS)]
    F, W, ideal = map(np.array, zip(*batch, strict=True))
    lengths = np.array([1, 48, 6, 40])
    with in_form(form, 24 * 48):
        indices, alphas = jax.jit(jax.vmap(jaxsas.sas_select))(F, W, ideal, lengths)
    for inputs, L, chosen, alpha in zip(batch, lengths, indices, alphas, strict=True):
        assert (chosen.tolist(), alpha) == plain.sas(*inputs, L, "exact", "tchebycheff")[:2]


def test_dbs_numbers_every_solution():
    F, W, ideal = sample(1, "clumped")
    expected, pool, first = np.zeros(len(F), int), list(range(len(F))), 1
    while pool:
        for number, front in reversed(
            list(enumerate(plain.dbs(F - ideal, pool, W, 4, "exact", "tchebycheff"), first))
        ):
            expected[list(front)] = number
        pool, first = np.flatnonzero(expected == 0).tolist(), first + 4
    assert jax.jit(jaxsas.dbs_sort)(F, W, ideal, 4).tolist() == expected.tolist()


@every_form
def test_abs_equals_one_pick_at_a_time(form, monkeypatch):
    monkeypatch.setattr(farthest, "LEADERS", 8)
    with in_form(form, 120 * 70):
        for kind in KINDS:
            for already in (0, 1, 3, 40):
                F, _, ideal = sample(2, kind, 60)
                kept = np.arange(120) < already
                expected = plain.angle_based(F - ideal, range(already, 120), range(already), 70)
                got = jaxsas.abs_select(F, ideal, kept, ~kept, 70)
                assert np.flatnonzero(got).tolist() == sorted(expected)


@pytest.mark.parametrize("most", [70, 120])
def test_abs_in_rounds_of_leaders_equals_one_pick_at_a_time(most, monkeypatch):
    """On a grid distances are exact, and many are equal. A line and a point are degenerate."""
    monkeypatch.setattr(forms, "WAIT_PAIRS", 0)
    in_rounds = jax.jit(lambda *own: farthest.in_rounds(*own, 70, most))
    one_at_a_time = jax.jit(lambda *own: sas.angle_based(*own, 70))
    for seed, (span, axes) in enumerate(itertools.product((1, 3, 8, 500), (1, 3))):
        rng = np.random.default_rng(seed)
        points = (rng.integers(0, span, (axes, 120)) * np.ones((3, 1))).astype(np.float32)
        for already, offered in itertools.product((0, 1, 30, 50, 70), (0, 25, 50, most)):
            place = rng.permutation(120)
            masks = place < already, (place >= already) & (place < already + offered)
            with forms.using("accelerator"):
                got = in_rounds(points, *masks)
            np.testing.assert_array_equal(got, one_at_a_time(points, *masks))


def test_non_finite_rows_lose_and_the_ideal_point_survives():
    F, W, _ = sample(3, "scattered")
    F[:3, 0], F[3] = (np.nan, np.inf, -np.inf), 0
    indices, _ = jaxsas.sas_select(F, W, np.zeros(3), 5)
    assert indices[0] == 3
    assert len(set(indices.tolist())) == 24


@pytest.mark.parametrize("decomposition", ["tchebycheff", "tchebycheff_multiply"])
def test_a_zero_weight_still_prefers_the_better_point(decomposition):
    indices, _ = jaxsas.sas_select(
        [[0, 5], [0, 1]], [[1, 0]], [0, 0], 2, decomposition=decomposition
    )
    assert indices.tolist() == [1]


def test_ablations_fill_at_random_and_by_niche_count():
    cell = jnp.array([0, 0, 0, 1, 0, 0, 1, 1, 2, 2, 2])
    kept = jnp.arange(11) < 4
    keys = jax.random.split(jax.random.key(0), 2000)
    random = jax.jit(jax.vmap(lambda k: fill_random(k, kept, ~kept, 7)))(keys)
    np.testing.assert_allclose(random.mean(axis=0), [1] * 4 + [3 / 7] * 7, atol=0.04)
    niche = jax.jit(jax.vmap(lambda k: fill_niches(k, cell, kept, ~kept, 7)))(keys)
    # Cells hold 3, 1 and 0. The picks go to cell 2, and then to cells 1 and 2.
    np.testing.assert_allclose(
        niche.mean(axis=0), [1] * 4 + [0, 0] + [1 / 2] * 2 + [2 / 3] * 3, atol=0.04
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"L": 0}, "L must be at least 1"),
        ({"ideal": [0, 0]}, r"ideal must have shape \(3,\)"),
        ({"weights": np.ones((4, 2))}, r"weights must have shape \(N, 3\)"),
        ({"F": np.ones((3, 3))}, "one row per weight vector"),
        ({"association": "cell"}, "did you mean 'cells'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    F, W, ideal = sample(0, "scattered")
    with pytest.raises(ValueError, match=message):
        jaxsas.sas_select(**{"F": F, "weights": W, "ideal": ideal, "L": 3, **change})
