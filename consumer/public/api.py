"""The routes under /api/v1."""

import time
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from consumer.logs import rfc3339, without_secrets
from consumer.public import limits
from consumer.public.history import Held
from consumer.public.rows import Row, canonical, time_text
from consumer.public.selection import Selection
from consumer.public.state import WorkerState
from consumer.public.trends import stale_after
from consumer.settings.query import time_or_age
from symnorm import SymnormError
from symnorm.statistics import FORMS


def _is_time(text: str) -> str:
    time_or_age(text)
    return text


_Time = Annotated[str, Field(max_length=64), AfterValidator(_is_time)]


class Windows(BaseModel):
    model_config = ConfigDict(extra="forbid")

    job: list[str] = Field([], description="Only these jobs.")
    group: list[str] = Field([], description="Only these groups.")
    last: int | None = Field(None, ge=1, description="Only each job's latest N windows.")
    since: _Time | None = Field(None, description="Windows that end after this time, or age (2h).")
    until: _Time | None = Field(None, description="Windows that start before this time, or age.")

    def selection(self) -> Selection:
        since, until = (time_or_age(text) if text else None for text in (self.since, self.until))
        if since is not None and until is not None and since >= until:
            raise HTTPException(400, "since must be earlier than until")
        return Selection(self.job, self.group, since, until, self.last)


class Question(Windows):
    stat: list[Annotated[str, Field(max_length=limits.LONGEST_STATISTIC)]] = Field(
        [], max_length=limits.MOST_STATISTICS, description="As in l2 or topk:10. Default: the worker's own."
    )
    confidence: float | None = Field(None, gt=0, lt=1, description="Default: the worker's own.")


@dataclass
class Estimates:
    confidence: float
    statistics: list[str]
    estimates: list[Row]


@dataclass
class Releases:
    releases: list[dict[str, Any]]


@dataclass
class Stream:
    """A job, as of its latest window."""

    job: str | None
    groups: list[str]
    windows: int
    window_end: str | None
    window_seconds: float | None
    epsilon: float
    delta: float
    stale: bool


@dataclass
class Form:
    form: str
    meaning: str


@dataclass
class Status:
    time: str
    trouble: str | None
    missing_topics: list[str]
    releases_read: int
    statistics: list[str]
    confidence: float
    streams: list[Stream]
    forms: list[Form]


@dataclass
class Problem:
    detail: str


_PROBLEMS: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": Problem, "description": "A bad or too large request, an unknown name, or a full queue."},
    503: {"model": Problem, "description": "The worker is starting or stopping, or the query took too long."},
}


def add_api(app: FastAPI, state: WorkerState) -> None:
    routes = APIRouter(prefix="/api/v1", tags=["queries"], responses=_PROBLEMS)
    lane = limits.Lane()

    @routes.get("/estimates", response_model=Estimates)
    async def estimates(question: Annotated[Question, Query()]) -> Response:
        """Any statistic, with its interval, over the windows held; oldest first."""
        return await lane.run(lambda: _json(_estimates(state, question)))

    @routes.get("/releases", response_model=Releases)
    async def releases(windows: Annotated[Windows, Query()]) -> Response:
        """The releases as they were published; oldest first."""
        return await lane.run(lambda: _json(_releases(state, windows)))

    @routes.get("/status", response_model=Status)
    async def status() -> Response:
        """The jobs and groups held, whether they are stale, and the forms of the statistics."""
        return _json(_status(state))

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        cause = "no such parameter" if first["type"] == "extra_forbidden" else first["msg"]
        return _json(Problem(f"{first['loc'][1]}: {cause.removeprefix('Value error, ')}"), 400)

    @app.exception_handler(SymnormError)
    async def bad_statistic(request: Request, error: SymnormError) -> Response:
        return _json(Problem(str(error)), 400)

    app.include_router(routes)


def _json(body: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(body), status, media_type="application/json")


def _estimates(state: WorkerState, question: Question) -> Estimates:
    statistics = canonical(question.stat) or state.statistics
    confidence = question.confidence or state.confidence
    chosen = _select(state, question)
    limits.require_at_most(len(chosen) * len(statistics), limits.MOST_ESTIMATES, "estimates")
    answers = (
        held.answer(statistics, confidence) for held in limits.within_time(chosen, state.stopping.is_set)
    )
    return Estimates(confidence, statistics, [row for answer in answers for row in answer.rows()])


def _releases(state: WorkerState, windows: Windows) -> dict[str, list[msgspec.Raw]]:
    chosen = _select(state, windows)
    limits.require_at_most(len(chosen), limits.MOST_RELEASES, "releases")
    return {"releases": [msgspec.Raw(held.message()) for held in chosen]}


def _select(state: WorkerState, windows: Windows) -> list[Held]:
    if not state.rebuilt:
        raise HTTPException(503, "still reading the releases so far", {"Retry-After": "1"})
    jobs = state.history.jobs()
    _require_known("job", windows.job, {job for job in jobs if job})
    if windows.group:
        held = state.history.select(Selection(windows.job))
        _require_known("group", windows.group, {each.heading.group for each in held if each.heading.group})
    return state.history.select(windows.selection())


def _require_known(kind: str, names: list[str], known: set[str]) -> None:
    for name in names:
        if name not in known:
            choice = ", ".join(map(repr, sorted(known)[:20])) or "none"
            raise HTTPException(404, f"no release of the {kind} {name!r} is held; {kind}s held: {choice}")


def _status(state: WorkerState) -> Status:
    trouble, feed = state.trouble(), state.feed
    return Status(
        time=rfc3339(int(time.time() * 1000)),
        trouble=without_secrets(trouble) if trouble else None,
        missing_topics=feed.missing if feed else [],
        releases_read=sum(topic.intake.taken for topic in feed.topics.values()) if feed else 0,
        statistics=state.statistics,
        confidence=state.confidence,
        streams=[_stream(state, job) for job in state.history.jobs()] if state.rebuilt else [],
        forms=[Form(*form) for form in FORMS],
    )


def _stream(state: WorkerState, job: str | None) -> Stream:
    windows = state.history.windows(job)
    latest, deadline = windows[-1][0].heading, stale_after(windows)
    return Stream(
        job=job,
        groups=[held.heading.group for held in state.history.latest(job) if held.heading.group],
        windows=len(windows),
        window_end=time_text(latest.window_end),
        window_seconds=latest.window_seconds,
        epsilon=latest.epsilon,
        delta=latest.delta,
        stale=deadline is not None and time.time() > deadline,
    )
