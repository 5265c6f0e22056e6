"""The privacy loss of one output, taken from the real code.

The first input is released with noise of the test's choosing. Its neighbour is then released with whatever
noise gives the same noisy values. If exact data reaches the output by no other way, the two outputs are
equal, and the log of the ratio of their probabilities is at most the sum of |difference| / scale.
"""

from fractions import Fraction
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from symnorm.privacy import noise


class Draw(NamedTuple):
    exact: list[int]
    scale: float
    noisy: list[int]


class Comparison(NamedTuple):
    first: object
    second: object
    loss: Fraction


def no_noise(size, scale):
    return np.zeros(size, np.int64)


def compare(release_first, release_second, choose_noise=no_noise):
    """Both outputs, and the loss. Fails unless both inputs are asked as many values at the same scales."""
    draws, losses = [], []

    def record(exact, scale):
        draws.append(Draw(exact.tolist(), scale, (exact + choose_noise(len(exact), scale)).tolist()))
        return list(draws[-1].noisy)

    def replay(exact, scale):
        draw = draws[len(losses)]
        assert (len(exact), scale) == (len(draw.exact), draw.scale), (
            "the neighbours were asked other questions"
        )
        distance = sum(abs(own - other) for own, other in zip(exact.tolist(), draw.exact, strict=True))
        losses.append(distance / Fraction(scale))
        return list(draw.noisy)

    with patch.object(noise, "add_noise", record):
        first = release_first()
    with patch.object(noise, "add_noise", replay):
        second = release_second()
    assert len(losses) == len(draws) > 0
    return Comparison(first, second, sum(losses))
