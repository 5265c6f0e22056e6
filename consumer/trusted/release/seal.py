"""A seal: all of a window's releases, ready to publish, but still on the trusted side."""

import hashlib
import json
from collections.abc import Sequence

from symnorm import Release


def seal_of(releases: Sequence[Release]) -> bytes:
    """One release a line, as it will be published."""
    return "\n".join(release.to_json() for release in releases).encode()


def digest_of(seal: bytes) -> str:
    return hashlib.sha256(seal).hexdigest()


def messages_of(seal: bytes) -> list[tuple[bytes, bytes]]:
    """The keys and values for the release topic."""
    return [(_key_of(json.loads(line)), line) for line in seal.split(b"\n")]


def _key_of(release: dict[str, object]) -> bytes:
    names = {name: release.get(name) for name in ("job", "window_start", "group")}
    return json.dumps(names, separators=(",", ":")).encode()
