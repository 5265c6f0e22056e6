"""The statistics that a release can answer, and how they are spelt."""

from symnorm.statistics.forms import FORMS, parse
from symnorm.statistics.statistic import ProfileFunction, Statistic

__all__ = ["FORMS", "ProfileFunction", "Statistic", "as_statistic", "parse"]


def as_statistic(statistic: str | Statistic | ProfileFunction) -> Statistic:
    if isinstance(statistic, Statistic):
        return statistic
    return Statistic.of_function(statistic) if callable(statistic) else parse(statistic)
