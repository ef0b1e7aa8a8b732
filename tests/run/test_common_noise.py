"""Common random numbers: one key for all the points of a generation."""

import jax
import numpy as np
import pytest

import jaxsas


def noisy(x, key):
    """The second objective is the noise itself."""
    return x[0], jax.random.uniform(key)


def problem(**options):
    return jaxsas.Problem(noisy, [0, 0], [1, 1], stochastic=True, **options)


@pytest.mark.slow
def test_each_generation_of_each_seed_has_one_key_on_either_path(tmp_path):
    def draws(**options):
        for evaluations in (16, 32):  # the second call tries the function with the stored keys
            result = jaxsas.minimize(
                problem(**options),
                jaxsas.SMSEMOA(8, children=2),  # four steps in a generation
                seeds=2,
                evaluations=evaluations,
                keep_evaluations=True,
                checkpoint=tmp_path / f"{len(options)}.npz",
            )
        return np.array([result.evaluated(i).F[:, 1] for i in range(2)]).reshape(8, 8)

    assert len(np.unique(draws())) == 64
    common = draws(common_noise=True, traceable=True)
    assert (common == common[:, :1]).all()
    assert len(np.unique(common)) == 8
    np.testing.assert_array_equal(draws(common_noise=True, traceable=False, name="host"), common)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="common_noise"):
        draws(common_noise=False, traceable=True)


def test_evaluating_again_gives_all_points_the_same_fresh_keys():
    common = problem(common_noise=True, traceable=False)
    assert np.ptp(common.evaluate(np.eye(2))[:, 1]) == 0
    result = jaxsas.minimize(common, jaxsas.SMSEMOA(8, children=2), evaluations=8)
    [mean] = np.unique(jaxsas.reevaluate(common, result, 200).F[0, :, 1])
    assert mean == pytest.approx(0.5, abs=0.06)


def test_common_noise_needs_a_stochastic_problem():
    with pytest.raises(ValueError, match="common_noise needs stochastic=True"):
        jaxsas.Problem(lambda x: x, [0, 0], [1, 1], common_noise=True)
