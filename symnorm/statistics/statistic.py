"""A function of the profile, with what an interval needs to know about it."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from symnorm.arrays import Floats
from symnorm.errors import SymnormError
from symnorm.profile import Profile

ProfileFunction = Callable[[Floats, Floats], float]

LARGEST = sys.float_info.max


class Range(NamedTuple):
    """The values that a statistic can take, and the widest 95% interval that counts as resolved."""

    lowest: float
    highest: float
    relative_width: float
    absolute_width: float


AMOUNT = Range(0.0, LARGEST, 0.2, 0.0)
FRACTION = Range(0.0, 1.0, 0.2, 0.02)
BITS = Range(0.0, LARGEST, 0.0, math.log2(1.1 / 0.9))
ANY = Range(-LARGEST, LARGEST, 0.2, 0.0)


@dataclass(frozen=True)
class Statistic:
    text: str
    """The canonical spelling, such as `lp:1.5`."""
    name: str
    """The family, such as `lp`."""
    is_norm: bool
    function: Callable[[Profile], float] = field(compare=False, repr=False)
    """Never called on an empty profile."""
    range: Range = AMOUNT

    @property
    def jumps(self) -> bool:
        """Whether a slight change in the frequencies can change it greatly."""
        return self.name in ("atleast", "quantile")

    @classmethod
    def of_function(cls, function: ProfileFunction) -> "Statistic":
        def on_copies(profile: Profile) -> float:
            return function(profile.frequencies.copy(), profile.counts.copy())

        return cls(getattr(function, "__name__", "function"), "function", False, on_copies, ANY)

    def of(self, profile: Profile) -> float:
        """The exact statistic of a profile: 0 for an empty one, and the largest float on overflow."""
        if not len(profile.counts):
            return 0.0
        with np.errstate(over="ignore", under="ignore"):
            value = float(self.function(profile))
        if math.isnan(value):
            raise SymnormError(f"the statistic {self.text} is not a number on this profile")
        return min(max(self.range.lowest, value), self.range.highest)

    def __str__(self) -> str:
        return self.text
