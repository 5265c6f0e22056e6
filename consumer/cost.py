"""What a job's releases cost in privacy over an hour and a day."""

import math
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

from symnorm.accounting import running_cost

_PERIODS = {"hour": 3_600_000, "day": 86_400_000}


class Cost(NamedTuple):
    epsilon: float
    delta: float

    def __str__(self) -> str:
        return f"ε = {_rounded_up(self.epsilon, 5)}, δ = {_rounded_up(self.delta, 2)}"


def costs(epsilon: float, delta: float, window: int) -> dict[str, Cost]:
    """By period, for one protected unit in each window of `window` milliseconds."""
    by_period = {"window": Cost(epsilon, delta)}
    for period, length in _PERIODS.items():
        touched = math.ceil((length - 1) / window) + 1  # wherever the period starts
        by_period[period] = Cost(*running_cost(epsilon, delta, touched))
    return by_period


def _rounded_up(bound: float, digits: int) -> str:
    """Twelve digits first, or the error of binary fractions would turn 0.1 into 0.11."""
    return f"{float(Context(prec=digits, rounding=ROUND_CEILING).create_decimal(f'{bound:.12g}')):g}"
