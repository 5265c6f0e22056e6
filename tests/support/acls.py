"""The table of ACLs in docs/security.md."""

import re
from pathlib import Path
from typing import NamedTuple

_PAGE = Path(__file__).parents[2] / "docs" / "security.md"


class Grant(NamedTuple):
    kind: str
    name: str
    operation: str


def documented_acls(role, job, source):
    """Those that the role needs, and those that it warns without, in the table's order."""
    needed, advised = [], []
    for kind, pattern, *cells in re.findall(
        rf"\| `{role}` \| (\w+) `(.+?)` \|(.*?)\|(.*?)\|", _PAGE.read_text()
    ):
        name = pattern.replace("JOB", job).replace("SOURCE", source)
        for grants, cell in zip((needed, advised), cells, strict=True):
            grants += [Grant(kind, name, operation) for operation in re.findall(r"\w+", cell)]
    assert needed
    return needed, advised
