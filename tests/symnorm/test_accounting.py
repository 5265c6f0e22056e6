import numpy as np
import pytest
from scipy.stats import binom

from symnorm import SymnormError
from symnorm.accounting import running_cost


def least_delta(epsilon, delta, releases, total_epsilon):
    """That of randomised response which fails with chance δ: no mechanism composes worse."""
    truthful = np.arange(releases + 1)
    loss = (2 * truthful - releases) * epsilon
    chances = binom.pmf(truthful, releases, 1 / (1 + np.exp(-epsilon)))
    pure = chances @ -np.expm1(np.minimum(total_epsilon - loss, 0))
    failure = -np.expm1(releases * np.log1p(-delta))
    return failure + (1 - failure) * pure


@pytest.mark.parametrize("epsilon", [0.01, 0.1, 1, 5])
@pytest.mark.parametrize("releases", [1, 2, 24, 60, 1440, 86_400])
def test_the_bound_is_sound_and_no_worse_than_adding_up(epsilon, releases):
    total_epsilon, total_delta = running_cost(epsilon, 1e-9, releases)
    assert least_delta(epsilon, 1e-9, releases, total_epsilon) <= total_delta * (1 + 1e-6)
    assert total_epsilon <= releases * epsilon * (1 + 1e-12)


def test_many_small_releases_cost_far_less_than_their_sum():
    assert running_cost(0.1, 1e-9, 1440)[0] < 144 / 5


def test_edges():
    assert running_cost(1, 1e-9, 0) == (0, 0)
    assert running_cost(1, 1e-9, 1) == (1, 1e-9)
    assert running_cost(1, 0.1, 100) == (100, 1)
    with pytest.raises(SymnormError, match="epsilon"):
        running_cost(float("nan"), 1e-9, 2)
