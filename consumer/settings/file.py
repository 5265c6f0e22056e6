"""The settings file: TOML, one key a setting."""

import tomllib
from pathlib import Path
from typing import Any

from consumer.errors import SettingsError


def read_text(path: Path) -> str:
    """A small file of settings or secrets, as text."""
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise SettingsError(f"{path} is not UTF-8 text") from None


def read_settings_file(path: Path) -> dict[str, list[str]]:
    """Each setting's name, with its values as they would be typed after the flag."""
    try:
        document = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}") from None
    return {key.lower().replace("_", "-"): _as_typed(value) for key, value in document.items()}


def _as_typed(value: Any) -> list[str]:
    if isinstance(value, list):
        return [text for item in value for text in _as_typed(item)]
    if isinstance(value, dict):  # TOML reads the dots in a property's name as nested tables
        return [
            f"{name}{'.' if isinstance(item, dict) else '='}{text}"
            for name, item in value.items()
            for text in _as_typed(item)
        ]
    return [str(value).lower() if isinstance(value, bool) else str(value)]
