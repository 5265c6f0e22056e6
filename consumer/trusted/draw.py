"""The one place where the service draws noise: a window's sketches in, its releases out."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

from consumer.settings.job import PrivacySettings
from consumer.trusted.job import Shape
from symnorm import Release, Sketch, release_groups

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def draw_releases(
    sketches: Mapping[int, Sketch],
    shape: Shape,
    privacy: PrivacySettings,
    *,
    seed: int,
    spread: int,
    job: str | None,
    period: tuple[int, int] | None,
    incomplete: bool,
) -> list[Release]:
    """One release for every group, empty or not. `spread` is the most partitions that counted one unit."""
    releases = release_groups(
        [sketches[i] if i in sketches else shape.empty_sketch(seed) for i in range(len(shape.groups))],
        epsilon=privacy.epsilon,
        delta=privacy.delta,
        alpha=privacy.alpha,
        unit=shape.protected_unit(spread),
    )
    start, end = [_EPOCH + timedelta(milliseconds=time) for time in period] if period else (None, None)
    return [
        release.labelled(job=job, group=group, window_start=start, window_end=end, incomplete=incomplete)
        for group, release in zip(shape.groups, releases, strict=True)
    ]
