from types import SimpleNamespace

import jax
import pytest

from jaxsas.run.plan import resources
from jaxsas.run.plan.resources import check_memory_limit, host_memory


def card(statistics):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)


def test_the_default_limit_is_most_of_the_devices_own_memory():
    pool = 60 * 10**9  # what JAX takes of a card of 80 GB
    assert check_memory_limit(None, card({"bytes_limit": pool})) == 57 * 10**9
    assert check_memory_limit(None, jax.devices("cpu")[0]) == int(0.8 * host_memory())


@pytest.mark.parametrize("statistics", [None, {"bytes_in_use": 5}, {"bytes_limit": 0}])
def test_a_card_without_statistics_asks_for_a_limit(statistics, monkeypatch):
    monkeypatch.setattr(resources, "host_memory", lambda: 10**12)
    with pytest.warns(UserWarning, match="4 GB is assumed; give memory_limit"):
        assert check_memory_limit(None, card(statistics)) == 3.8e9
    assert check_memory_limit("20GB", card(statistics)) == 20e9  # and no warning
