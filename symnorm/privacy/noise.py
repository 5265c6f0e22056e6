"""Exact discrete Laplace noise, from OpenDP and the operating system's randomness."""

from collections.abc import Callable
from functools import lru_cache

from symnorm.arrays import Integers


def add_noise(exact: Integers, scale: float) -> list[int]:
    """Add fresh, independent noise z to each value, with probability proportional to exp(-|z| / scale)."""
    return list(laplace_mechanism(scale)(exact))


@lru_cache(maxsize=32)
def laplace_mechanism(scale: float) -> Callable[[Integers], list[int]]:
    """OpenDP's measurement on integer vectors under L1 distance. It holds no random state."""
    # Imported here because only the releaser needs it.
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_laplace
    from opendp.metrics import l1_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    return make_laplace(vector_domain(atom_domain(T="i64")), l1_distance(T="i64"), scale)
