"""What many releases cost a unit that is active in all of them."""

import math
from fractions import Fraction

from symnorm.errors import SymnormError, whole_number
from symnorm.privacy.budget import round_up


def running_cost(epsilon: float, delta: float, releases: int) -> tuple[float, float]:
    """An (ε, δ) that holds for `releases` releases together, each of them (`epsilon`, `delta`)-DP.

    It is the smaller ε of two sound bounds. Basic composition gives (nε, nδ). Advanced composition
    spends δ' = nδ more, and gives nε tanh(ε/2) + ε √(2n ln(1/δ')): each release's privacy loss lies
    within ±ε and has mean at most ε tanh(ε/2), and Azuma's inequality bounds their sum.
    """
    releases = whole_number("the number of releases", releases, 0, 2**63)
    if not (0 < epsilon < math.inf and 0 < delta < 1):
        raise SymnormError("epsilon must be finite and above 0, and delta between 0 and 1")
    basic, slack = round_up(Fraction(epsilon) * releases), round_up(Fraction(delta) * releases)
    if 0 < slack < 0.5:
        drift = releases * epsilon * math.tanh(epsilon / 2)
        advanced = (drift + epsilon * math.sqrt(-2 * releases * math.log(slack))) * (1 + 1e-12)
        if advanced < basic:
            return advanced, 2 * slack
    return basic, min(slack, 1.0)
