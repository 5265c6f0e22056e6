"""One process with any of the three roles. `run`, `fold`, `release` and `demo` all start here."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

from consumer.kafka.cluster import KafkaLog
from consumer.kafka.connection import Connection
from consumer.kafka.names import JobNames
from consumer.kafka.topics import ledger_plan, prepare_topics, releases_plan, state_plan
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
from consumer.trusted.decoding import make_decoder
from consumer.trusted.job import Fingerprints, Plan, Shape, Windows
from consumer.trusted.operator.figures import Figures
from consumer.trusted.operator.health import Health
from consumer.trusted.operator.server import operator_port
from consumer.trusted.roles import FoldRole, ReleaseRole
from consumer.trusted.supervisor import Supervisor


@dataclass(frozen=True)
class JobDescription:
    """The sections that shape a job. Folding needs them all; a releaser checks those it is given."""

    source: SourceSettings | None
    events: EventSettings | None
    formats: FormatSettings | None
    windows: WindowSettings | None
    sketch: SketchSettings | None

    def fingerprints(self) -> Fingerprints:
        return {name: section.fingerprint() for name, section in vars(self).items() if section is not None}

    def plan(self, name: str) -> Plan:
        assert self.source and self.events and self.windows and self.sketch
        return Plan(
            name,
            tuple(sorted(set(self.source.topic))),
            self.source.topic_pattern,
            Windows(self.windows.window, self.windows.grace),
            Shape.of(self.events, self.sketch),
            self.fingerprints(),
        )


class Service:
    """Checks all that it can before it creates anything, so that a bad setting leaves no job behind."""

    def __init__(
        self,
        kafka: KafkaSettings,
        job: JobSettings,
        description: JobDescription,
        operation: OperationSettings,
        privacy: PrivacySettings | None,
        *,
        fold: bool = False,
        release: bool = False,
        serve: ServeSettings | None = None,
    ) -> None:
        self._kafka, self._description, self._operation, self._privacy = (
            kafka,
            description,
            operation,
            privacy,
        )
        self._folds, self._releases = fold, release
        self.names = JobNames.of(job, description.source)
        self._figures = Figures(self.names.job)
        self._health = Health(["fold"] * fold + ["release"] * release)
        self._connection = Connection(kafka)
        self._check_settings(spread=1)
        self.query_worker = None
        if serve:
            from consumer.public.worker import QueryWorker  # the other roles need no web framework

            self.query_worker = QueryWorker(kafka, [self.names.releases], serve)

    def prepare_cluster(self) -> None:
        self._connection.require_reachable()
        if self._folds:
            plan = self._description.plan(self.names.job)
            with closing(KafkaLog(self._connection)) as log:
                self._check_settings(plan.shape.spread(plan.sources(self.names).partition_counts(log)))
        plans = [ledger_plan, state_plan, *[releases_plan] * self._releases]
        prepare_topics(self._connection, [plan(self.names) for plan in plans])

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set, a role fails, or `--stop-at-end` is reached."""
        with operator_port(self._operation.admin_listen, self._figures, self._health):
            tasks = self._tasks(stop)
            with ThreadPoolExecutor(len(tasks), thread_name_prefix="role") as pool:
                running = [pool.submit(_stopping_all_on_failure, task, stop) for task in tasks]
            for task in running:
                task.result()

    def _check_settings(self, spread: int) -> None:
        events, formats, sketch = (
            self._description.events,
            self._description.formats,
            self._description.sketch,
        )
        if self._folds and events and formats and sketch:
            make_decoder(events, formats, seed=0)
            shape = Shape.of(events, sketch)
            shape.empty_sketch(seed=0)
        else:
            shape = Shape(SketchSettings().memory)
        if self._privacy:
            shape.check(self._privacy, spread)

    def _tasks(self, stop: threading.Event) -> list[Callable[[], None]]:
        folding = self._fold_role() if self._folds else None
        releasing = self._release_role() if self._releases else None

        def supervisor(role: str) -> Supervisor:
            return Supervisor(role, self._figures, self._health.roles[role], stop)

        def fold() -> None:
            if folding:
                folding.run(supervisor("fold"))
            if releasing and self._operation.stop_at_end:
                releasing.finish()

        def release() -> None:
            if releasing:
                releasing.run(supervisor("release"))
                stop.set()

        def serve() -> None:
            if self.query_worker:
                self.query_worker.run(stop)

        if releasing and not folding and self._operation.stop_at_end:
            releasing.finish()
        return [fold, release, serve]

    def _fold_role(self) -> FoldRole:
        job = self._description
        assert job.windows and job.events and job.formats
        return FoldRole(
            *(self._kafka, self.names, job.plan(self.names.job), job.windows, job.events, job.formats),
            figures=self._figures,
            stop_at_end=self._operation.stop_at_end,
        )

    def _release_role(self) -> ReleaseRole:
        assert self._privacy
        fingerprints = self._description.fingerprints()
        return ReleaseRole(self._kafka, self.names, fingerprints, self._privacy, self._figures)


def _stopping_all_on_failure(task: Callable[[], None], stop: threading.Event) -> None:
    try:
        task()
    except BaseException:
        stop.set()
        raise
