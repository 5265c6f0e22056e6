"""The scales add up to ε, by exact arithmetic and by OpenDP's maps, and the margin costs at most δ."""

import math
from decimal import Decimal, localcontext
from fractions import Fraction

from hypothesis import assume, given, settings
from hypothesis import strategies as st

from symnorm import SymnormError, Unit
from symnorm.privacy.budget import plan_budget
from symnorm.privacy.noise import laplace_mechanism
from symnorm.privacy.unit import sensitivity
from symnorm.sketching.shape import STRATA, shape_for


@st.composite
def budgets(draw):
    """A budget, and its number of groups."""
    groups, bounds = draw(st.sampled_from([1, 3, 101])), st.sampled_from([1, 3, 50])
    try:
        budget = plan_budget(
            epsilon=draw(st.floats(0.01, 30)),
            delta=10 ** -draw(st.floats(1, 30)),
            alpha=0.01,
            shape=shape_for(draw(st.sampled_from([1 << 20, 20 << 20, 1 << 30]))),
            max_weight=draw(st.sampled_from([1, 7, 1500, 2**32])),
            negative_weights=False,
            unit=Unit("user", draw(bounds), draw(st.booleans()), draw(bounds)),
            groups=groups,
        )
    except SymnormError:
        assume(False)
    return budget, groups


@settings(max_examples=150)
@given(budgets())
def test_the_losses_add_up_to_epsilon_and_never_more(planned):
    budget, groups = planned
    keys, mass = sensitivity(budget.unit, budget.max_weight, groups)
    always = [(keys, budget.form_scale), *([(2 * keys, budget.size_scale)] if budget.size_scale else [])]
    without_total = [*always, (mass, budget.whole_scale)]
    with_total = [*always, (mass, budget.pooled_scale), (mass, budget.total_scale)]
    for steps in (without_total, with_total):
        exact = [distance / Fraction(scale) for distance, scale in steps]
        assert budget.epsilon * (1 - 1e-12) < sum(exact) <= Fraction(budget.epsilon)
        for (distance, scale), loss in zip(steps, exact, strict=True):
            by_opendp = laplace_mechanism(scale).map(distance)  # which it rounds up to a float
            assert math.nextafter(by_opendp, 0) < loss <= by_opendp


@settings(max_examples=150)
@given(budgets())
def test_the_margin_costs_at_most_delta_and_half_of_a_table(planned):
    budget, groups = planned
    with localcontext(prec=60):
        ratio = (-1 / Decimal(budget.form_scale)).exp()
        one_slips = ratio ** (budget.margin + 1) / (1 + ratio)
        assert STRATA * groups * one_slips * (1 + Decimal(budget.epsilon).exp()) <= Decimal(budget.delta)
    assert budget.margin <= budget.shape.capacity // 2 + 1
