import pytest

from consumer.cost import Cost, costs


def test_a_period_touches_one_window_more_than_fit_in_it():
    by_period = costs(2.0, 1e-9, window=30 * 60_000)
    assert {period: cost.epsilon for period, cost in by_period.items()} == {"window": 2, "hour": 6, "day": 98}


@pytest.mark.parametrize(
    ("cost", "text"),
    [(Cost(0.1, 1e-9), "ε = 0.1, δ = 1e-09"), (Cost(1234.51, 1.441e-6), "ε = 1234.6, δ = 1.5e-06")],
)
def test_a_cost_is_never_printed_below_its_bound(cost, text):
    assert str(cost) == text
