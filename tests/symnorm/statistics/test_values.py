"""Each statistic against a computation on the dense vector, and each norm against the axioms."""

import numpy as np
import pytest
from scipy import optimize, stats

from symnorm import Profile
from symnorm.statistics import FORMS, parse
from symnorm.statistics.concentration import maximum_modulus

DIMENSION = 12


def top(x, k):
    return np.sort(x)[::-1][:k].sum()


def box(x, a, b, c):
    """By Lagrange duality, with a generic optimiser."""

    def dual(log_price):
        price = np.exp(log_price)
        theta = np.clip(x / np.sqrt(price), max(a, 1e-300), b)
        return -((x**2 / theta).sum() + price * (theta.sum() - c))

    best = optimize.minimize_scalar(dual, bounds=(-30, 30), method="bounded", options={"xatol": 1e-9})
    return np.sqrt(-best.fun)


def k_support(x, k):
    """The closed form of Argyriou, Foygel and Srebro."""
    z = np.sort(x)[::-1]
    for kept in range(k - 1, -1, -1):
        level = z[kept:].sum() / (k - kept)
        if kept == 0 or z[kept - 1] > level:
            return np.sqrt((z[:kept] ** 2).sum() + (k - kept) * level**2)
    raise AssertionError


def huber(x, knee):
    def excess(scale):
        t = x / scale
        return np.where(t <= knee, t**2 / 2, knee * (t - knee / 2)).sum() - 1

    return optimize.brentq(excess, 1e-9, 1e9)


def renyi(x, order):
    return np.log2(((x[x > 0] / x.sum()) ** order).sum()) / (1 - order)


def gini(x):
    x = x[x > 0]
    return np.abs(x[:, None] - x).mean() / (2 * x.mean())


DENSE = {
    "l0": np.count_nonzero,
    "l1": np.sum,
    "l2": np.linalg.norm,
    "linf": np.max,
    "lp:0.5": lambda x: np.sqrt(x).sum() ** 2,
    "lp:3.5": lambda x: np.linalg.norm(x, 3.5),
    "topk:3": lambda x: top(x, 3),
    "topk:100": np.sum,
    "ksupport:1": np.sum,
    "ksupport:4": lambda x: k_support(x, 4),
    "ksupport:100": np.linalg.norm,
    "box:0.1:1:3:12": lambda x: box(x, 0.1, 1, 3),
    "box:0.25:2:3:12": lambda x: 2 * np.linalg.norm(x),
    "box:0:0.5:2:12": lambda x: box(x, 0, 0.5, 2),
    "box:0.01:1:50:12": np.linalg.norm,
    "owl:3:2x2:0.5x4": lambda x: np.sort(x)[::-1][:7] @ [3, 2, 2, 0.5, 0.5, 0.5, 0.5],
    "huber:0.05": lambda x: huber(x, 0.05),
    "huber:0.6": lambda x: huber(x, 0.6),
    "huber:9": lambda x: huber(x, 9),
    "q:topk:3": lambda x: np.sqrt(top(x**2, 3)),
    "q:q:l1": lambda x: np.linalg.norm(x, 4),
    "moment:0": np.count_nonzero,
    "moment:2.5": lambda x: (x**2.5).sum(),
    "entropy": lambda x: stats.entropy(x, base=2),
    "renyi:0": lambda x: renyi(x, 0),
    "renyi:1": lambda x: stats.entropy(x, base=2),
    "renyi:2": lambda x: renyi(x, 2),
    "share:2": lambda x: top(x, 2) / x.sum(),
    "gini": gini,
    "atleast:3": lambda x: (x >= 3).sum(),
    "quantile:0": lambda x: x[x > 0].min(),
    "quantile:0.5": lambda x: np.quantile(x[x > 0], 0.5, method="inverted_cdf"),
    "quantile:1": np.max,
    "mean": lambda x: x[x > 0].mean(),
}


def vectors():
    random = np.random.default_rng(0)
    yield from (np.ones(DIMENSION), 5 * np.eye(DIMENSION)[0])
    for _ in range(10):
        yield random.poisson(2, DIMENSION).astype(float)
        yield np.floor(random.lognormal(1, 2, DIMENSION))


def test_every_form_is_tested():
    assert {parse(text).name for text in DENSE} == {form.split(":")[0] for form, _ in FORMS}


@pytest.mark.parametrize("text", DENSE)
def test_a_statistic_equals_its_dense_computation(text):
    for vector in vectors():
        assert parse(text).of(Profile.of_vector(vector)) == pytest.approx(
            DENSE[text](vector), rel=1e-6, abs=1e-12
        )
    assert parse(text).of(Profile.of_vector([0])) == 0


@pytest.mark.parametrize("text", DENSE)
def test_splitting_an_entry_into_fractions_changes_nothing(text):
    for vector in vectors():
        frequencies, counts = whole = Profile.of_vector(vector)
        split = Profile.of(np.tile(frequencies, 2), np.concatenate((counts / 4, counts * 0.75)))
        assert parse(text).of(split) == pytest.approx(parse(text).of(whole), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("text", [text for text in DENSE if parse(text).is_norm])
def test_a_norm_obeys_the_axioms(text):
    def norm(vector):
        return parse(text).of(Profile.of_vector(vector))

    random = np.random.default_rng(1)
    for _ in range(25):
        x, y = random.standard_cauchy((2, DIMENSION)) * (random.random((2, DIMENSION)) < 0.8)
        assert norm(x) > 0
        assert norm(-3.7 * random.permutation(x)) == pytest.approx(3.7 * norm(x))
        assert norm(x + y) <= (norm(x) + norm(y)) * (1 + 1e-9)


def test_a_high_power_does_not_overflow():
    assert parse("lp:1000").of(Profile.of([1e15, 3], [1, 1e9])) == pytest.approx(1e15)


@pytest.mark.parametrize("text", ["l1", "l2", "lp:4", "linf", "topk:20"])
def test_the_modulus_of_concentration_matches_random_directions(text):
    dimension = 2000
    directions = stats.uniform_direction(dimension).rvs(41, random_state=0)
    median = np.median([parse(text).of(Profile.of_vector(each)) for each in directions])
    largest = {"l1": dimension**0.5, "topk:20": 20**0.5}.get(text, 1)
    assert maximum_modulus(parse(text), dimension) == pytest.approx(largest / median, rel=0.05)
