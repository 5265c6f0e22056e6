"""The ledger: a topic whose order decides every race.

Its first record is the job's. After it, claims form a chain: a claim counts only if it follows the
window of the last claim that counted. So each window has at most one claim that counts, the first,
and every reader agrees on it.
"""

from collections.abc import Sequence

import msgspec
from msgspec import Struct

from consumer.errors import ServiceError, UnavailableError
from consumer.kafka.log import Entry, Log, OutOfRangeError, bounds
from consumer.trusted.job import Job

VERSION = 1
_PATIENCE = 50  # empty reads in a row, of this many seconds each:
_READ_SECONDS = 0.2


class _Record(Struct, frozen=True, kw_only=True, tag_field="kind"):
    version: int = VERSION


class JobRecord(_Record, frozen=True, tag="job"):
    job: Job


class Claim(_Record, frozen=True, tag="claim"):
    job_id: str
    after: int
    window: int
    digest: str
    seal_offsets: tuple[int, ...]  # in the state topic


class Published(_Record, frozen=True, tag="published"):
    """Spares the next releaser from publishing the claims up to `through` once more."""

    job_id: str
    through: int


class _AnyVersion(Struct):
    version: int


_decode = msgspec.json.Decoder(JobRecord | Claim | Published).decode


class Ledger:
    """What the ledger says, as far as it has been read. Its memory does not grow with the ledger."""

    def __init__(self, log: Log, topic: str) -> None:
        self._log, self._topic = log, topic
        self._cursor = log.cursor(topic)
        self._position = 0
        self.job: Job | None = None
        self.claimed_through = -1
        self.has_claims = False
        self.unpublished: list[Claim] = []

    def refresh(self) -> None:
        start, end = bounds(self._log, self._topic)
        if start > 0 or end < self._position:
            raise self._tampered()
        self._read_to(end)

    def establish(self, job: Job) -> Job:
        """Propose `job`, and return the job that won."""
        self.write([JobRecord(job)])
        assert self.job is not None
        return self.job

    def write(self, records: Sequence[JobRecord | Claim | Published]) -> None:
        """Append, then read back through the last record: only then is it known which of them count."""
        offsets = self._log.append(self._topic, [(None, msgspec.json.encode(record)) for record in records])
        if offsets[0] < self._position:
            raise self._tampered()
        self._read_to(offsets[-1] + 1)

    def _read_to(self, end: int) -> None:
        empty_reads = 0
        while self._position < end:
            try:
                entries = self._cursor.read(self._position, _READ_SECONDS)
            except OutOfRangeError:
                raise self._tampered() from None
            empty_reads = 0 if entries else empty_reads + 1
            if empty_reads > _PATIENCE:
                raise UnavailableError(f"cannot read {self._topic}: no answer")
            for entry in entries:
                self._apply(self._parse(entry))
                self._position = entry.offset + 1

    def _apply(self, record: JobRecord | Claim | Published) -> None:
        if isinstance(record, JobRecord):
            if self.job is None:
                self.job, self.claimed_through = record.job, record.job.before_first_window
        elif self.job is None or record.job_id != self.job.id:
            raise self._tampered()
        elif isinstance(record, Published):
            self.unpublished = [claim for claim in self.unpublished if claim.window > record.through]
        elif record.after == self.claimed_through < record.window:
            self.claimed_through, self.has_claims = record.window, True
            self.unpublished.append(record)

    def _parse(self, entry: Entry) -> JobRecord | Claim | Published:
        # A record that cannot be read may be a claim, so it is never skipped.
        where = f"offset {entry.offset} of {self._topic}"
        try:
            if (version := msgspec.json.decode(entry.value, type=_AnyVersion).version) > VERSION:
                raise ServiceError(f"{where} has the format version {version}; upgrade symnorm")
            record: JobRecord | Claim | Published = _decode(entry.value)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise ServiceError(f"{where} is no ledger record; only symnorm may write to the ledger") from None
        return record

    def _tampered(self) -> ServiceError:
        return ServiceError(
            f"records are missing from {self._topic}, so a window could be released twice; "
            "start a new --job with --from latest"
        )
