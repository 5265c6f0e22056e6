import numpy as np
import pytest

from symnorm.privacy import noise


@pytest.fixture
def repeatable_noise(monkeypatch):
    """Noise with the real distribution from a seeded stand-in, so that a test of coverage cannot flake."""
    random = np.random.RandomState(0)

    def add_noise(exact, scale):
        success = -np.expm1(-1 / scale)
        return (
            exact + random.geometric(success, len(exact)) - random.geometric(success, len(exact))
        ).tolist()

    monkeypatch.setattr(noise, "add_noise", add_noise)
