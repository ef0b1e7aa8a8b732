"""Operators as the `variation` of an algorithm: the built-in ones, and a user's own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from examples import EVERY_ALGORITHM, SIZE, assert_same, compilations, line, solve, variant
from jaxsas.operators import DE, SBX, Chain, PolynomialMutation, Space, Variation

pytestmark = pytest.mark.xdist_group("composition")
BOX = Space(jnp.zeros((1, 3)), jnp.ones((1, 3)))
KEY = jax.random.key(0)


def differential(**rates):
    return Chain(DE(**rates), PolynomialMutation(rate=0.5, bounded=False))


@dataclasses.dataclass(frozen=True)
class Constant(Variation):
    value: float = 0.25

    def __call__(self, key, parents, space):
        return jnp.full_like(parents[0], self.value)


@dataclasses.dataclass(frozen=True)
class Noise(Variation):
    def __call__(self, key, parents, space):
        return parents[0] + jax.random.normal(key, parents[0].shape)


def test_released_settings_are_shorthand_for_a_chain():
    short = solve(variant(), jaxsas.MOEADDE(SIZE, de_scale=0.7, crossover_rate=0.9))
    given = solve(variant(), jaxsas.MOEADDE(SIZE, variation=differential(scale=0.7, rate=0.9)))
    assert_same(given, short)
    assert given.score(line()).max() < 0.06
    assert "de_scale" not in given.settings
    assert [given.settings[f"variation{path}"] for path in ("", ".0", ".0.scale", ".1.rate")] == [
        "Chain", "DE", 0.7, 0.5,
    ]  # fmt: skip


def test_rates_are_traced_swept_and_held_by_checkpoints(tmp_path):
    def run(scale, **options):
        return solve(
            variant(), jaxsas.MOEADDE(SIZE, variation=differential(scale=scale)), **options
        )

    path = tmp_path / "run.npz"
    run(0.5, evaluations=400, checkpoint=path)
    with compilations() as seen:
        bold = run(0.9)
    assert not seen
    with pytest.raises(jaxsas.CheckpointMismatchError, match=r"variation.0.scale \(0.5, now 0.9"):
        run(0.9, checkpoint=path)
    assert_same(run(0.5, checkpoint=path), run(0.5))

    algorithm = jaxsas.MOEADDE(SIZE, variation=differential())
    scales = {"variation.0.scale": [0.5, 0.9]}
    results = jaxsas.sweep(variant(), algorithm, scales, seeds=2, evaluations=2000)
    assert_same(results[0.9,], bold)
    assert not np.array_equal(results[0.5,].X, bold.X)
    with pytest.raises(ValueError, match="rate must be finite and in"):
        jaxsas.sweep(variant(), algorithm, {"variation.0.rate": [2]})


def test_own_operators_are_traced_and_told_apart(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Half(Constant):
        def __call__(self, key, parents, space):
            return jnp.full_like(parents[0], self.value / 2)

    Half.__name__ = Half.__qualname__ = "Constant"

    def least(operator, **options):
        algorithm = jaxsas.MOEADDE(SIZE, variation=Chain(operator))
        start = np.ones((SIZE, 2))
        return solve(variant(), algorithm, initial=start, evaluations=40, **options).X.min()

    assert least(Constant(), checkpoint=tmp_path) == 0.25
    with compilations() as seen:
        assert least(Constant(-3.0)) == 0
    assert not seen
    assert least(Half()) == 0.125
    with pytest.raises(jaxsas.CheckpointMismatchError, match="algorithm code"):
        least(Half(), checkpoint=tmp_path)


@pytest.mark.parametrize("kind", EVERY_ALGORITHM)
def test_every_algorithm_makes_its_children_with_the_given_operator(kind):
    algorithm = kind(SIZE + 1, variation=Chain(DE(), SBX(), Constant()))
    setup = algorithm.setup(variant())

    @jax.jit  # a constant needs no state, so almost nothing is left to compile
    def children(X):
        return algorithm.ask(setup, algorithm.init(setup, jaxsas.Population.from_values(X, X)), KEY)

    X = children(np.random.default_rng(0).random((SIZE + 1, 2), np.float32))
    np.testing.assert_array_equal(X, np.full((algorithm.batch_size, 2), 0.25))


def test_an_operator_is_a_pytree_of_its_rates():
    algorithm = jaxsas.NSGA2(variation=Chain(DE(scale=0.25), SBX(index=3)))
    halved = jax.tree.map(lambda rate: rate / 2, algorithm).variation
    assert halved == Chain(DE(scale=0.125, rate=0.5), SBX(rate=0.5, index=1.5))


def test_repeated_steps_of_a_chain_draw_independently():
    X = jnp.full((3000, 3), 0.5)
    mutation = PolynomialMutation(rate=0.5)
    moved = jax.jit(Chain(mutation, Chain(mutation)))(KEY, (X,), BOX) != X
    assert moved.mean() == pytest.approx(0.75, abs=0.02)
    assert jax.jit(Chain(Noise(), Noise()))(KEY, (X,), BOX).var() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: jaxsas.MOEADDE(de_scale=0.7, variation=DE()), ValueError, "de_scale=0.7 desc"),
        (lambda: jaxsas.NSGA2(crossover_rate=1, variation=SBX()), ValueError, "one or the other"),
        (lambda: jaxsas.SASPlus(mutation_rate=0, variation=DE()), ValueError, "mutation_rate"),
        (lambda: jaxsas.NSGA2(mutation_rate=0.1, variation=DE()), ValueError, "mutation_rate"),
        (lambda: jaxsas.NSGA2(variation=SBX), TypeError, "variation must be an operator"),
        (lambda: Chain([SBX()]), TypeError, "each step of a Chain must be"),
        (Chain, ValueError, "at least one operator"),
        (lambda: DE(rate=2), ValueError, "rate must be finite and in"),
        (lambda: DE()(KEY, (BOX.lower,) * 2, BOX), ValueError, "DE must be a tuple of at least 3"),
        (lambda: SBX()(KEY, (jnp.ones((2, 4)),) * 2, BOX), ValueError, r"\(members, 3\)"),
        (lambda: SBX()(0, (BOX.lower,) * 2, BOX), TypeError, "key must be one JAX key"),
    ],
)
def test_bad_input_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_children_of_the_wrong_shape_are_named():
    class Flat(Variation):
        def __call__(self, key, parents, space):
            return parents[0][0]

    with pytest.raises(ValueError, match=r"Flat must give one child per row.*\(20, 2\), got \(2,"):
        solve(variant(), jaxsas.NSGA2(SIZE, variation=Chain(SBX(), Flat())))
