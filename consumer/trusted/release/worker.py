"""The releaser. For a job and a window, at most one noise draw ever becomes visible."""

from consumer.errors import ServiceError
from consumer.kafka.log import Log, OutOfRangeError, Partition, bounds
from consumer.kafka.names import JobNames
from consumer.kafka.sources import partitions_of
from consumer.settings.job import PrivacySettings, default_topic
from consumer.trusted.clock import Clock
from consumer.trusted.draw import draw_releases
from consumer.trusted.ledger import Claim, Ledger, Published
from consumer.trusted.operator.figures import Figures
from consumer.trusted.release.inbox import Inbox
from consumer.trusted.release.lease import Lease
from consumer.trusted.release.merge import merge
from consumer.trusted.release.reader import StateReader
from consumer.trusted.release.schedule import next_window
from consumer.trusted.release.seal import digest_of, messages_of, seal_of
from consumer.trusted.release.status import Status
from consumer.trusted.release.sweeper import Sweeper
from consumer.trusted.state import SealOf, to_records

_WAIT_SECONDS = 0.1
_LOOK_EVERY = 2000
# In a backfill, windows share their round trips to the broker, up to these limits.
_ROUND_WINDOWS = 100
_ROUND_TIME = 500
# A broker with stale metadata may leave a partition out, so one that vanishes is awaited this long.
_VANISHED_AFTER = 60_000


class Releaser:
    def __init__(
        self,
        log: Log,
        names: JobNames,
        ledger: Ledger,
        privacy: PrivacySettings,
        figures: Figures,
        clock: Clock,
    ) -> None:
        assert ledger.job is not None
        self._log, self._names, self._ledger, self._job = log, names, ledger, ledger.job
        self._privacy, self._clock = privacy, clock
        self._lease = Lease(log, names.release_group, names.ledger)
        self._reader = StateReader(log, names.state, self._job.id)
        self._sweeper = Sweeper(log, names.state)
        self._status = Status(self._job, figures, clock())
        self._status.announce_cost(privacy)
        self._inbox: Inbox | None = None  # None in a standby
        self._counts: dict[str, int] = {}
        self._seen_at: dict[Partition, int] = {}
        self._look_at = 0
        self._finishing = False
        self._final_offset: int | None = None
        self.finished = False

    def finish(self) -> None:
        """Release what the state topic holds now, active or not, and then be `finished`."""
        self._finishing = True

    def step(self) -> None:
        """One round. After UnavailableError, call it again.

        1. Read on in the state topic, until every source partition is through a window.
        2. Merge its partials, draw the noise, and write the sealed release to the state topic.
        3. Write a claim to the ledger, and read the ledger back.
        4. Publish the seal that the window's first claim names, whoever made it.
        5. Delete what is no longer needed.
        """
        inbox = self._take_turn()
        if self._clock() >= self._look_at:
            self._look_around()
            if inbox is not None:
                self._status.publish(inbox, self._seen_at, self._clock())
            self._look_at = self._clock() + _LOOK_EVERY
        if inbox is None:
            return
        self._publish(inbox)  # what an earlier releaser claimed, or an earlier step
        if not self._scan(inbox):  # 1
            return
        if self._next_window(inbox, self._ledger.claimed_through) is not None:
            self._look_around()  # a partition may have been added
            self._ledger.refresh()
            if claims := self._seal(inbox):  # 2
                self._ledger.write(claims)  # 3
            self._publish(inbox)  # 4
        elif self._final_offset is not None and self._reader.position >= self._final_offset:
            self.finished = True
        if self.finished or self._sweeper.is_due(self._clock()):  # 5
            self._sweeper.sweep(
                inbox.first_needed_offset(self._reader.position), self._clock(), self.finished
            )

    def stop(self) -> None:
        self._status.log_released(self._clock())

    def _take_turn(self) -> Inbox | None:
        if self._finishing and self._final_offset is None:
            _, self._final_offset = bounds(self._log, self._names.state)
        active = (
            self._lease.is_held(0 if self._finishing else _WAIT_SECONDS) or self._final_offset is not None
        )
        if active and self._inbox is None:
            # In this order: whatever was deleted before the rewind, the ledger then shows as claimed.
            self._reader.rewind()
            self._refresh_ledger_and_check_it()
            self._inbox = Inbox(self._ledger.claimed_through)
            self._status.set_active(True, self._clock())
        elif not active and self._inbox is not None:
            self._inbox = None
            self._status.set_active(False, self._clock())
        return self._inbox

    def _refresh_ledger_and_check_it(self) -> None:
        _, published = bounds(self._log, self._names.releases)
        self._ledger.refresh()
        # A topic that the user named may be shared with other jobs.
        is_ours_alone = self._names.releases == default_topic(self._names.job, "releases")
        if published and is_ours_alone and not self._ledger.has_claims:
            raise ServiceError(
                f"{self._names.releases} holds releases that {self._names.ledger} knows nothing of, so their "
                "windows could be released twice; start a new --job with --from latest"
            )

    def _look_around(self) -> None:
        self._counts = self._job.plan.sources(self._names).partition_counts(self._log)
        now = self._clock()
        self._seen_at.update(dict.fromkeys(partitions_of(self._counts), now))
        self._seen_at = {p: seen for p, seen in self._seen_at.items() if now - seen < _VANISHED_AFTER}

    def _scan(self, inbox: Inbox) -> bool:
        """False if the inbox has to be built anew."""
        if self._next_window(inbox, self._ledger.claimed_through) is not None:
            return True  # reading further ahead would only take memory
        try:
            for chunk, offset in self._reader.scan(_WAIT_SECONDS):
                inbox.note(chunk, offset)
        except OutOfRangeError:  # another releaser has moved on, or the topic was emptied or made anew
            self._inbox = self._final_offset = None
            self._sweeper.forget()
            return False
        return True

    def _next_window(self, inbox: Inbox, after: int) -> int | None:
        frontier = inbox.frontier(self._seen_at)
        return next_window(self._job, after, inbox.next_with_records(after), frontier, self._clock())

    def _seal(self, inbox: Inbox) -> list[Claim]:
        after, deadline = self._ledger.claimed_through, self._clock() + _ROUND_TIME
        records: list[tuple[None, bytes]] = []
        sealed = []
        while (window := self._next_window(inbox, after)) is not None:
            seal, first_record = self._draw(window, inbox), len(records)
            records += to_records(self._job.id, SealOf(window), seal)
            sealed.append((after, window, digest_of(seal), slice(first_record, len(records))))
            after = window
            if len(sealed) == _ROUND_WINDOWS or self._clock() >= deadline:
                break
        offsets = self._log.append(self._names.state, records) if records else []
        return [
            Claim(self._job.id, after, w, digest, tuple(offsets[rows])) for after, w, digest, rows in sealed
        ]

    def _draw(self, window: int, inbox: Inbox) -> bytes:
        plan, merged = self._job.plan, merge(window, self._job, inbox, self._reader, self._counts)
        return seal_of(
            draw_releases(
                merged.sketches,
                plan.shape,
                self._privacy,
                seed=self._job.seed,
                spread=merged.spread,
                job=plan.name,
                period=(plan.windows.start(window), plan.windows.end(window)),
                incomplete=merged.incomplete,
            )
        )

    def _publish(self, inbox: Inbox) -> None:
        """The only way to the release topic. It takes nothing but seals that the ledger names."""
        while claims := self._ledger.unpublished[:_ROUND_WINDOWS]:
            seals = {claim.window: self._seal_named_by(claim) for claim in claims}
            if not all(seals.values()):
                self._ledger.refresh()
                if self._ledger.unpublished[:1] != claims[:1]:
                    continue  # another releaser has published it, and tidied up
            found = {window: seal for window, seal in seals.items() if seal}
            for seal in found.values():  # one at a time: a write that fails may land in part, out of order
                self._log.append(self._names.releases, messages_of(seal))
            self._ledger.write([Published(self._job.id, claims[-1].window)])
            self._status.published(claims, found.keys(), self._clock())
        inbox.forget_through(self._ledger.claimed_through)

    def _seal_named_by(self, claim: Claim) -> bytes | None:
        seal = b"".join(chunk.data for chunk in self._reader.load(claim.seal_offsets) or [])
        return seal if digest_of(seal) == claim.digest else None
