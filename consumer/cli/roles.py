"""The commands that run a job's trusted roles."""

from consumer.cli.command import command
from consumer.kafka.names import JobNames
from consumer.settings.events import EventSettings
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
from consumer.shutdown import stop_on_signal


@command("run")
def run(
    kafka: KafkaSettings,
    source: SourceSettings,
    job: JobSettings,
    events: EventSettings,
    windows: WindowSettings,
    privacy: PrivacySettings,
    formats: FormatSettings,
    sketch: SketchSettings,
    serve: ServeSettings,
    operation: OperationSettings,
) -> None:
    """Fold, release and serve in one process."""
    stop = stop_on_signal()
    from consumer.service import Service
    from consumer.trusted.description import JobDescription

    service = Service(kafka, JobNames.of(job, source), operation)
    service.add_fold(JobDescription(source, events, formats, windows, sketch), privacy)
    service.add_release(privacy, fingerprints={})
    service.add_serve(serve)
    service.prepare_cluster()
    service.run(stop)


@command("fold")
def fold(
    kafka: KafkaSettings,
    source: SourceSettings,
    job: JobSettings,
    events: EventSettings,
    windows: WindowSettings,
    privacy: PrivacySettings | None,
    formats: FormatSettings,
    sketch: SketchSettings,
    operation: OperationSettings,
) -> None:
    """Fold events into sketches. Run any number.

    The privacy settings belong to the releaser. Given here, they are only checked.
    """
    stop = stop_on_signal()
    from consumer.service import Service
    from consumer.trusted.description import JobDescription

    service = Service(kafka, JobNames.of(job, source), operation)
    service.add_fold(JobDescription(source, events, formats, windows, sketch), privacy)
    service.prepare_cluster()
    service.run(stop)


@command("release")
def release(
    kafka: KafkaSettings,
    job: JobSettings,
    privacy: PrivacySettings,
    operation: OperationSettings,
    source: SourceSettings | None,
    events: EventSettings | None,
    windows: WindowSettings | None,
    formats: FormatSettings | None,
    sketch: SketchSettings | None,
) -> None:
    """Publish one private release per window. One is active, and the others stand by.

    It needs only the brokers, --job and --epsilon, and takes the rest from the job's ledger. Any
    settings of the events and windows that it is given must match the job's.
    """
    stop = stop_on_signal()
    from consumer.service import Service
    from consumer.trusted.description import fingerprints_of

    service = Service(kafka, JobNames.of(job, source), operation)
    service.add_release(privacy, fingerprints_of(source, events, formats, windows, sketch))
    service.prepare_cluster()
    service.run(stop)
