"""What a commit carries, so that the next owner of a partition can replay from it."""

import msgspec
from msgspec import Struct

from consumer.errors import ServiceError
from consumer.kafka.log import Commit
from consumer.trusted.state import Span

VERSION = 1


class Checkpoint(Struct, frozen=True):
    """As JSON it takes about 200 bytes of the 4,096 that a broker allows by default."""

    job_id: str
    replay_from: int  # the lowest offset that an open window needs
    position: int  # the offset after the last record read
    closed_through: int
    watermark: int = 0
    latest_window: int = -1  # the last that has held a record
    incomplete: Span | None = None
    version: int = VERSION

    def to_commit(self) -> Commit:
        return Commit(self.replay_from, msgspec.json.encode(self).decode())


class _AnyVersion(Struct):
    job_id: str
    version: int


def checkpoint_of(commit: Commit | None, job_id: str) -> Checkpoint | None:
    """None unless this job made the commit. A tool that resets offsets does not write our metadata."""
    if commit is None:
        return None
    try:
        header = msgspec.json.decode(commit.metadata, type=_AnyVersion)
        if header.job_id != job_id:
            return None
        if header.version > VERSION:
            raise ServiceError(
                f"the group's commits have the format version {header.version}; upgrade symnorm"
            )
        return msgspec.json.decode(commit.metadata, type=Checkpoint)
    except msgspec.DecodeError:
        return None
