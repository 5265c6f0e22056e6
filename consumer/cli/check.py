"""`symnorm check`."""

import click

from consumer.cli.command import command
from consumer.errors import ServiceError
from consumer.settings.check import CheckSettings, TrialEventSettings
from consumer.settings.formats import FormatSettings
from consumer.settings.job import (
    JobSettings,
    OperationSettings,
    PrivacySettings,
    SketchSettings,
    SourceSettings,
    WindowSettings,
)
from consumer.settings.kafka import KafkaSettings
from consumer.settings.serve import ServeSettings


@command("check")
def check(
    kafka: KafkaSettings,
    source: SourceSettings,
    job: JobSettings,
    checking: CheckSettings,
    events: TrialEventSettings,
    windows: WindowSettings,
    privacy: PrivacySettings | None,
    formats: FormatSettings,
    sketch: SketchSettings,
    _serve: ServeSettings,
    _operation: OperationSettings,
) -> None:
    """Try the settings of `run` on a topic's latest records, and write nothing.

    It reports formats, fields, how many records match, their lateness, and missing topics or
    permissions. Its figures are exact, so they are for the operator alone.
    """
    from consumer.trusted.check.report import NOTICE, Level, render
    from consumer.trusted.check.trial import Trial

    problems = 0
    trial = Trial(kafka, source, job, events, formats, windows, sketch, privacy)
    click.echo(NOTICE)
    for section in trial.sections(checking):
        if section.findings:
            click.echo(render(section))
        problems += sum(finding.level is Level.PROBLEM for finding in section.findings)
    if problems:
        raise ServiceError(f"found {problems} problem{'s' * (problems > 1)}")
    click.echo("\nNo problem found." + " Choose a --key from the fields above." * (not events.key))
