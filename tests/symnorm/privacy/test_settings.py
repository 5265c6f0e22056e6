"""Which settings are refused, and which draw a warning."""

import math

import pytest

from symnorm import Sketch, SymnormError, Unit, check_settings


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("epsilon", value) for value in (0, -1, math.nan, math.inf, "1", None, True, 5e-324, 1e-6)),
        *(("delta", value) for value in (0, 1, -0.1, math.nan)),
        *(("alpha", value) for value in (0, 1e-4, 0.5, math.nan)),
    ],
)
def test_a_bad_parameter_is_refused_before_data_and_at_release(name, value):
    for action in (check_settings, Sketch().release):
        with pytest.raises(SymnormError, match=name):
            action(**{"epsilon": 1, name: value})


def test_a_refusal_names_an_epsilon_that_works():
    settings = {"memory": 1 << 20, "unit": Unit("user", 50), "groups": 101}
    with pytest.raises(SymnormError, match="raise memory") as refusal:
        check_settings(epsilon=0.1, **settings)
    assert (
        check_settings(epsilon=float(str(refusal.value).split("epsilon to ")[1].split(",")[0]), **settings)
        == []
    )


def test_noise_beyond_64_bits_is_refused():
    with pytest.raises(SymnormError, match="64 bits"):
        check_settings(epsilon=1, max_weight=2**40, unit=Unit("user", 10**6, is_key=True))


def test_weak_settings_draw_warnings():
    assert check_settings(epsilon=10, delta=1e-5) == []
    assert [warning.split()[0] for warning in check_settings(epsilon=11, delta=0.01)] == ["epsilon", "delta"]
