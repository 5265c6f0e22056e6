"""A command whose flags come from sections of settings."""

import inspect
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from types import NoneType
from typing import Any, get_args

import click

from consumer.logs import configure_logs
from consumer.settings.declare import Setting, heading_of, settings_of
from consumer.settings.logs import LogSettings
from consumer.settings.resolve import Sources

_CONFIG_HELP = "A TOML file of settings. A flag wins over a SYMNORM_* variable, and both over the file."


class Command(click.Command):
    """Calls `action` with one filled section for each of its parameters that is annotated with one.

    A parameter annotated `Section | None` gets None if none of the section's settings is given.
    The other parameters take the positional `arguments`, by name.
    """

    def __init__(self, name: str, action: Callable[..., None], arguments: Sequence[click.Argument]) -> None:
        self._action = action
        annotations = inspect.get_annotations(action)
        self._optional = {parameter for parameter, kind in annotations.items() if NoneType in get_args(kind)}
        self._section_parameters = {
            parameter: section
            for parameter, kind in annotations.items()
            if hasattr(section := (get_args(kind) or [kind])[0], "__dataclass_fields__")
        }
        self.sections: list[type[Any]] = [*self._section_parameters.values(), LogSettings]
        self.settings = [setting for section in self.sections for setting in settings_of(section)]
        config = click.Option(["--config"], type=click.Path(path_type=Path), envvar="SYMNORM_CONFIG")
        params = [*arguments, *map(_option, self.settings), config]
        super().__init__(name, params=params, help=inspect.getdoc(action))

    def invoke(self, ctx: click.Context) -> None:
        given = dict(ctx.params)
        flags = {s.attribute: _texts(given.pop(s.attribute)) for s in self.settings}
        sources = Sources(flags, os.environ, given.pop("config"), known=_all_settings(ctx))
        configure_logs(sources.fill(LogSettings))
        sections = {
            name: None if name in self._optional and not sources.mention(section) else sources.fill(section)
            for name, section in self._section_parameters.items()
        }
        self._action(**sections, **given)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        optional = [self._section_parameters.get(parameter) for parameter in self._optional]
        headings: dict[str, list[tuple[str, str]]] = {}
        for section in self.sections:
            rows = [_help_row(s, s.required and section not in optional) for s in settings_of(section)]
            headings.setdefault(heading_of(section), []).extend(rows)
        for heading, rows in headings.items():
            with formatter.section(heading):
                formatter.write_dl(rows)
        with formatter.section("General"):
            formatter.write_dl([("--config FILE", _CONFIG_HELP), ("-h, --help", "Show this and exit.")])


def command(name: str, *arguments: click.Argument) -> Callable[[Callable[..., None]], Command]:
    return lambda action: Command(name, action, arguments)


def _all_settings(ctx: click.Context) -> list[Setting]:
    root = ctx.find_root().command
    commands = root.commands.values() if isinstance(root, click.Group) else [root]
    return [setting for c in commands if isinstance(c, Command) for setting in c.settings]


def _option(setting: Setting) -> click.Option:
    if setting.spelling.metavar is None:
        return click.Option([f"{setting.flag}/--no-{setting.name}", setting.attribute], default=None)
    return click.Option([*_flags(setting), setting.attribute], multiple=True)


def _flags(setting: Setting) -> list[str]:
    return [flag for flag in (setting.spelling.short, setting.flag) if flag]


def _texts(given: Sequence[str] | bool | None) -> Sequence[str]:
    return [str(given)] if isinstance(given, bool) else given or []


def _help_row(setting: Setting, required: bool) -> tuple[str, str]:
    spelling = setting.spelling
    note = " [required]" if required else f" [default: {spelling.default}]" * bool(spelling.default)
    return f"{', '.join(_flags(setting))} {spelling.metavar or ''}".strip(), spelling.help + note
