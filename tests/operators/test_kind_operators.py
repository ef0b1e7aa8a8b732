"""Variation for choices, permutations and mixed points, against plain Python."""

import itertools
from collections import Counter
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import jaxsas
from jaxsas import Binary, Choice, Integer, Permutation, Real, Simplex
from jaxsas import operators as ops
from jaxsas.core.draws import Draws, row_hashes
from jaxsas.operators import renewal

KEY, ROWS = jax.random.key(0), 3000


def space_of(**variables):
    return jaxsas.Problem(None, variables=variables).space()


def children(operator, space, *parents, method="__call__"):
    rows = [np.broadcast_to(np.float32(p), (ROWS, space.lower.shape[1])) for p in parents]
    return np.asarray(jax.jit(getattr(type(operator), method))(operator, KEY, rows, space))


def distinct(X):
    return set(map(tuple, X.tolist()))


def test_order_crossover_keeps_a_run_of_the_base_and_the_order_of_the_mate():
    base, mate = [3, 0, 5, 1, 4, 2], [2, 5, 4, 0, 3, 1]
    expected = set()
    for start, end in itertools.combinations(range(6), 2):
        run = base[start : end + 1]
        rest = [entry for entry in mate if entry not in run]
        expected.add((*rest[:start], *run, *rest[start:]))
    space = space_of(p=Permutation(6))
    assert distinct(children(ops.OrderCrossover(), space, base, mate)) == expected
    assert distinct(children(ops.OrderCrossover(rate=0.0), space, base, mate)) == {tuple(base)}


def test_rearrangements_are_every_inversion_insertion_or_swap():
    base, space = [3, 0, 4, 1, 2], space_of(p=Permutation(5))
    inverted, inserted, swapped = set(), set(), set()
    for i, j in itertools.permutations(range(5), 2):
        low, high = sorted((i, j))
        inverted.add((*base[:low], *base[low : high + 1][::-1], *base[high + 1 :]))
        rest = base[:i] + base[i + 1 :]
        inserted.add((*rest[:j], base[i], *rest[j:]))
        swapped.add(tuple(base[{i: j, j: i}.get(at, at)] for at in range(5)))
    assert distinct(children(ops.Inversion(), space, base)) == inverted
    assert distinct(children(ops.Inversion(insertion=1.0), space, base)) == inserted
    assert distinct(children(ops.Inversion(swap=1.0), space, base)) == swapped
    changed = (children(ops.Inversion(rate=0.3), space, base) != np.array([base])).any(axis=1)
    assert changed.mean() == pytest.approx(0.3, abs=0.03)
    with pytest.raises(ValueError, match="insertion and swap must sum to at most 1"):
        ops.Inversion(insertion=0.6, swap=0.6)


def test_a_flip_takes_any_other_option_alike():
    space = space_of(m=Choice(list("abcde")), b=Binary(), only=Choice(["x"]))
    X = children(ops.Flip(rate=0.6), space, [1, 1, 0])
    assert np.bincount(X[:, 0].astype(int)) / ROWS == pytest.approx(
        [0.15, 0.4, 0.15, 0.15, 0.15], abs=0.025
    )
    assert X[:, 1:].mean(axis=0) == pytest.approx([0.4, 0], abs=0.025)


def test_uniform_crossover_gives_complementary_siblings():
    base = np.repeat([[0], [1]], ROWS // 2, axis=0)
    X = children(ops.UniformCrossover(), space_of(b=Binary(3)), base, 1 - base, method="siblings")
    np.testing.assert_array_equal(X[: ROWS // 2], 1 - X[ROWS // 2 :])
    shares = np.array(list(Counter(map(tuple, X.tolist())).values())) / ROWS
    assert shares == pytest.approx([1 / 8] * 8, abs=0.025)


def test_the_table_of_hashes_finds_nearly_all_repeats_and_no_others():
    X = np.random.default_rng(0).integers(0, 2, (1500, 11)).astype(np.float32)
    rows = list(map(tuple, X.tolist()))
    expected = np.array([row in rows[:at] for at, row in enumerate(rows)])[500:]
    hashes = jax.jit(row_hashes)(X)
    found = np.asarray(jax.jit(renewal.repeats)(hashes[500:], hashes[:500]))
    assert len(set(np.asarray(hashes).tolist())) == len(set(rows))
    assert not (found & ~expected).any()
    assert found.sum() > 0.95 * expected.sum() > 300


MIXED = dict(
    rate=Real(1e-5, 1, log=True),
    material=Choice(list("abcde")),
    order=Permutation(4),
    thickness=Real(0.5, 3, step=0.25),
    shares=Simplex(3),
    again=Permutation(4),
    count=Integer(1, 1000, log=True),
)


def test_samples_are_valid_and_even_on_each_scale():
    problem = jaxsas.Problem(None, variables=MIXED)
    X = np.asarray(jax.jit(lambda s: s.sample(Draws.from_key(KEY), 12_000))(problem.space()))
    problem.variables.check("X", X.astype(float))
    design = problem.variables.decode(problem.exact(X))
    for values, count in [
        (np.floor(np.log10(design["rate"])).tolist(), 5),
        (design["material"], 5),
        (map(tuple, design["order"].tolist()), 24),
        (design["thickness"].tolist(), 11),
    ]:
        shares = np.array(list(Counter(values).values())) / len(X)
        assert shares == pytest.approx([1 / count] * count, rel=0.15)
    assert (design["shares"] > 0.5).mean() == pytest.approx(0.25, abs=0.01)  # (1 - 0.5)^2
    assert (design["count"] <= 22).mean() == pytest.approx(np.log(45) / np.log(2001), abs=0.02)


def test_snapping_mends_any_point_and_keeps_a_valid_one():
    problem, snap = jaxsas.Problem(None, variables=MIXED), jax.jit(lambda s, X: s.snap(X))
    wild = np.random.default_rng(0).normal(0, 3, (500, problem.n_var)).astype(np.float32)
    wild[0], wild[1] = 0, np.inf
    X = np.asarray(snap(problem.space(), wild))
    problem.variables.check("X", X.astype(float))
    np.testing.assert_array_equal(X[:, 2:6], wild[:, 2:6].argsort(stable=True).argsort())
    np.testing.assert_array_equal(snap(problem.space(), X), X)


def test_long_permutations_are_snapped_by_sorting():
    keys = np.random.default_rng(0).integers(-50, 50, (8, 600)).astype(np.float32)
    X = jax.jit(lambda s, X: s.snap(X))(space_of(p=Permutation(600)), keys)
    np.testing.assert_array_equal(X, keys.argsort(stable=True).argsort())


@dataclass(frozen=True)
class Midpoint(ops.Variation):
    suits = ("numbers",)

    def __call__(self, key, parents, space):
        return (parents[0] + parents[1]) / 2


def test_each_kind_gets_its_own_operator_and_numbers_their_own_scale():
    problem = jaxsas.Problem(None, variables=MIXED)
    base = [1e-4, 0, 0, 1, 2, 3, 0.5, 1, 0, 0, 0, 1, 2, 3, 4]
    mate = [1e-2, 4, 3, 2, 1, 0, 2.0, 0, 0, 1, 3, 2, 1, 0, 100]
    operator = ops.ByKind(numbers=Midpoint(), choices=ops.UniformCrossover(), renew=False)
    X = children(operator, problem.space(), base, mate)
    problem.variables.check("X", X.astype(float))
    np.testing.assert_allclose(
        X[:, [0, 6, 7, 8, 9, 14]], [[1e-3, 1.25, 0.5, 0, 0.5, 20]] * ROWS, 1e-5
    )
    assert set(X[:, 1]) == {0, 4}  # and never the option between them
    assert (X[:, 2:6] != X[:, 10:14]).any(axis=1).mean() > 0.5


def test_a_child_that_repeats_its_parent_is_changed_in_one_discrete_variable():
    space = space_of(
        r=Real(1e-5, 1, log=True),
        k=Integer(0, 9),
        fixed=Integer(2, 2),
        t=Real(0, 1, step=0.25),
        m=Choice(list("abc")),
    )
    base = (float(np.float32(0.003)), 0, 2, 0.5, 0)
    copying = ops.ByKind(numbers=Midpoint(), choices=ops.UniformCrossover())
    changes = {(1, 1), (3, 0.25), (3, 0.75), (4, 1), (4, 2)}
    expected = {(*base[:at], value, *base[at + 1 :]) for at, value in changes}
    assert distinct(children(copying, space, base, base)) == expected


def test_a_given_operator_goes_to_the_kind_that_it_suits_or_is_refused():
    def child(variation, **variables):
        problem, algorithm = (
            jaxsas.Problem(None, variables=variables),
            jaxsas.NSGA2(variation=variation),
        )
        parents = [np.float32([[0, 0, 1, 2]]), np.float32([[1, 2, 1, 0]])]
        return jax.jit(algorithm.vary)(algorithm.setup(problem, n_obj=2), KEY, parents)[0].tolist()

    first, *order = child(Midpoint(), a=Real(0, 1), p=Permutation(3))
    assert (first, sorted(order)) == (0.5, [0, 1, 2])
    with pytest.raises(ValueError, match=r"suits numbers, but .* permutations.*ByKind\(perm"):
        child(ops.SBX(), p=Permutation(4))
    with pytest.raises(ValueError, match="suits permutations, but the variables are numbers"):
        child(ops.Inversion(), a=Real(0, 1, shape=4))


def test_plain_real_numbers_pay_nothing_for_the_other_kinds():
    algorithm, parents = jaxsas.NSGA2(), [np.zeros((4, 3), np.float32)] * 3
    named = jaxsas.Problem(None, variables={"a": Real(0, 1), "b": {"c": Real(0, 1, shape=2)}})
    for problem in (jaxsas.Problem(None, [0] * 3, [1] * 3), named):
        setup = algorithm.setup(problem, n_obj=2)
        bare = jax.make_jaxpr(lambda s: algorithm.default_variation()(KEY, parents, s.space))(setup)
        assert str(jax.make_jaxpr(lambda s: algorithm.vary(s, KEY, parents))(setup)) == str(bare)


def test_two_valued_integers_of_a_box_are_bred_as_bits():
    problem = jaxsas.Problem(None, [0, 3, 0], [1, 4, 9], integer=[True] * 3)
    operator = ops.ByKind(numbers=Midpoint(), choices=ops.Flip(rate=1.0), renew=False)
    assert distinct(children(operator, problem.space(), [0, 4, 2], [0, 4, 8])) == {(1, 3, 5)}
