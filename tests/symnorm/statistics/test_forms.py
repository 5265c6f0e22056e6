import math
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from symnorm import Profile, SymnormError
from symnorm.statistics import FORMS, parse


@pytest.mark.parametrize(
    ("text", "canonical", "name", "is_norm"),
    [
        (" L2 ", "l2", "l2", True),
        ("l0", "l0", "l0", False),
        ("lp:1.50", "lp:1.5", "lp", True),
        ("lp:.5", "lp:0.5", "lp", False),
        ("topk:1e3", "topk:1000", "topk", True),
        ("box:1e-06:1.0:5100.0:100000000", "box:1e-06:1:5100:100000000", "box", True),
        ("owl:3.0x1:2x9", "owl:3:2x9", "owl", True),
        ("Q:topk:010", "q:topk:10", "q", True),
    ],
)
def test_spellings(text, canonical, name, is_norm):
    statistic = parse(text)
    assert (statistic.text, statistic.name, statistic.is_norm) == (canonical, name, is_norm)
    assert parse(canonical) == statistic


@pytest.mark.parametrize(
    "text",
    [
        *[
            "l3",
            "l2:1",
            "lp",
            "lp:",
            "lp:0",
            "lp:-1",
            "lp:nan",
            "lp:inf",
            "lp:1e999",
            "lp:1_0",
            "lp:٣",
            "topk:0",
            "topk:1.5",
            "quantile:1.1",
            "huber:0",
        ],
        *[
            "box:2:1:9:1",
            "box:1:2:3:4",
            "box:0:0:1:1",
            "box:1:2",
            "owl",
            "owl:0",
            "owl:1:2",
            "owl:1x0",
            "owl:1x2x3",
            "q",
            "q:l0",
            "q:lp:0.5",
        ],
        *("", "l2\nl1", "q:" * 4 + "l1", "q:" * 200, "lp:" + "1" * 10**6, None, 2),
    ],
    ids=lambda text: ascii(text)[:20],
)
def test_a_refusal_is_one_short_line_with_the_valid_forms(text):
    with pytest.raises(SymnormError) as refusal:
        parse(text)
    message = str(refusal.value)
    assert all(form in message for form, _ in FORMS)
    assert "\n" not in message
    assert len(message) < 500


numbers = st.sampled_from(["0", "1e-18", "0.001", "0.5", "1", "2", "1000", "1e18"])
profiles = st.lists(
    st.tuples(*[st.sampled_from([1e-30, 0.3, 1.0, 7.0, 1e18, 1e40])] * 2), min_size=1, max_size=4
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=400)
@given(
    st.sampled_from(["", "q:q:q:"]),
    st.sampled_from(FORMS),
    st.lists(numbers, min_size=4, max_size=4),
    profiles,
)
def test_whatever_parses_is_finite_on_any_profile(prefix, form, arguments, pairs):
    name, *parameters = form[0].split(":")
    try:
        statistic = parse(prefix + ":".join([name, *arguments[: len(parameters)]]))
    except SymnormError:
        return
    assert 0 <= statistic.of(Profile.of_pairs(pairs)) < math.inf


def test_the_docs_list_every_form():
    page = (Path(__file__).parents[3] / "docs" / "statistics.md").read_text(encoding="utf-8")
    assert [form for form, _ in FORMS if f"`{form}`" not in page] == []
