"""A JAX function's integers do not wrap unnoticed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsas
from jaxsas import Binary, Choice, Integer, Permutation, Problem, Real

VARIABLES = {"k": Integer(0, 3), "n": Integer(1, 2000), "r": Real(0, 1), "tour": Permutation(4)}
VARIABLES |= {"size": Choice([10, 1500]), "bits": Binary(4)}
TABLE = np.array([5, 6, 7, 8], np.int32)
slow = pytest.mark.slow


def problem_of(value, **options):
    return Problem(lambda d: jnp.array([value(d), d["r"]]), variables=VARIABLES, **options)


def factorial(n):
    return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] - 1, c[0] * c[1]), (n, 1))[1]


def stock(d):
    """Its value stays small, though no bound on each step alone would show that."""

    def day(held, demand):
        return held + jnp.where(held < 10, d["n"] - held, 0) - demand, held

    return lax.scan(day, d["n"], jnp.arange(100) % 7)[1].sum()


@pytest.mark.parametrize(
    ("value", "name"),
    [
        (lambda d: d["n"] ** 3 + jnp.asarray(TABLE)[d["k"]], "n"),
        pytest.param(lambda d: d["size"] * d["size"] * d["size"] % 7, "size", marks=slow),
        pytest.param(lambda d: 2000 ** d["k"], "k", marks=slow),
        pytest.param(lambda d: factorial(5 * d["k"]), "k", marks=slow),
        pytest.param(lambda d: d["bits"] @ (TABLE * 10**8), "bits", marks=slow),
        pytest.param(
            lambda d: lax.cond(d["r"] > 0.5, lambda: d["n"] << 21, lambda: 0), "n", marks=slow
        ),
    ],
)
def test_an_overflow_is_refused_with_the_variable_s_name(value, name):
    with pytest.raises(ValueError, match=rf"int32 overflows.* on '{name}',.*astype\(float\)"):
        jaxsas.minimize(problem_of(value), jaxsas.NSGA2(20), evaluations=20)


@slow
def test_the_remedies_give_the_right_values_and_int64_is_watched_too():
    design = {"k": 0, "n": 2000, "r": 0, "tour": range(4), "size": 10, "bits": [0] * 4}
    problem_of(lambda d: d["n"].astype(float) ** 3).check_dtype(np.dtype("float32"))
    assert problem_of(lambda d: d["n"] ** 3).evaluate(design)[0] == 8e9
    with pytest.raises(ValueError, match="int64 overflows.* on 'n',"):
        problem_of(lambda d: d["n"] ** 6).evaluate(design)
    box = Problem(lambda x: x.astype(int) ** 3, [0, 0], [5, 2000], integer=[True, True])
    with pytest.raises(ValueError, match="int32 overflows.* on 'x2',"):
        jaxsas.minimize(box)


@slow
def test_arithmetic_that_fits_or_is_discarded_or_is_meant_to_wrap_is_accepted():
    def value(d):
        key = jax.random.fold_in(jax.random.key(0), d["n"])
        return (
            jnp.asarray(TABLE)[d["k"]] * jnp.asarray(TABLE)[d["tour"]].prod()
            + 2 ** d["k"]
            + jnp.where(d["n"] < 1000, d["n"] ** 3, 0)
            + jnp.bincount(d["tour"], length=4)[0]
            + jax.random.randint(key, (), -(2**31), 2**31 - 1) % 2
            + jax.checkpoint(jax.nn.relu)(d["r"])
            + stock(d)
        )

    problem_of(value).check_dtype(np.dtype("float32"))
    capped = problem_of(lambda d: d["n"] ** 3, repair=lambda d: d | {"n": d["n"] // 2})
    capped.check_dtype(np.dtype("float32"))
    with pytest.raises(ValueError, match="on 'n',"):  # so the check did reach into this function
        problem_of(lambda d: value(d) + d["n"] ** 3).check_dtype(np.dtype("float32"))


@pytest.mark.parametrize("options", [[2**40, 2**40 + 1], [1.0, 1e50], [1e-50, 1.0]])
def test_options_that_float32_would_lose_are_refused(options):
    problem = Problem(lambda d: (d["size"], -d["size"]), variables={"size": Choice(options)})
    with pytest.raises(ValueError, match="variable 'size' has options that float32 cannot"):
        jaxsas.minimize(problem)
    assert problem.evaluate({"size": options[1]})[0] == options[1]


@slow
def test_data_that_stays_whole_is_watched_too():
    problem = Problem(lambda x, data: x * data["n"] ** 2, [0, 0], [1, 1], data={"n": 20_000_001})
    with pytest.raises(ValueError, match=r"int32 overflows.*data\['n'\]"):
        jaxsas.minimize(problem)


def test_a_position_that_was_used_as_an_array_is_still_not_taken_for_its_option():
    def fn(design):
        return design["metal"].astype(float), jnp.where(design["metal"] == "tin", 1.0, 2.0)

    with pytest.raises(TypeError, match="'metal' is compared with 'tin'"):
        Problem(fn, variables={"metal": Choice(["tin", "zinc"])})
