"""The commands that run a job's trusted roles."""

from consumer.cli.command import command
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
    from consumer.service import JobDescription, Service

    description = JobDescription(source, events, formats, windows, sketch)
    service = Service(kafka, job, description, operation, privacy, fold=True, release=True, serve=serve)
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
    from consumer.service import JobDescription, Service

    service = Service(
        kafka, job, JobDescription(source, events, formats, windows, sketch), operation, privacy, fold=True
    )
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
    from consumer.service import JobDescription, Service

    description = JobDescription(source, events, formats, windows, sketch)
    service = Service(kafka, job, description, operation, privacy, release=True)
    service.prepare_cluster()
    service.run(stop)
