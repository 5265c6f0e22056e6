"""Imports point one way, so the layout shows which code can see raw data."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imports_of(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("symnorm", ("consumer", "confluent_kafka")),
        ("consumer/public", ("consumer.trusted", "consumer.service", "symnorm.Sketch", "symnorm.sketching")),
        ("consumer/trusted", ("consumer.public",)),
    ],
)
def test_imports(folder, forbidden):
    imported = set(imports_of(folder))
    assert imported
    assert not [name for name in imported if name.startswith(forbidden)]
