"""The query worker's two web applications."""

from importlib.metadata import version
from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CollectorRegistry, ProcessCollector
from starlette.datastructures import MutableHeaders
from starlette.middleware.gzip import GZipMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from consumer.public.api import add_api
from consumer.public.probes import probe_routes
from consumer.public.samples import Families
from consumer.public.state import WorkerState

_PAGE = Path(__file__).with_name("page")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def public_app(state: WorkerState) -> ASGIApp:
    """All that it shows is computed from releases.

    So it has no process figures: under `symnorm run` they would tell how many events were read.
    """
    app = FastAPI(
        title="symnorm",
        version=version("symnorm"),
        description="Estimates from differentially private releases. Asking costs no further privacy.",
        docs_url=None,  # both of the stock pages load their scripts from elsewhere
        redoc_url=None,
    )
    add_api(app, state)
    app.include_router(probe_routes(lambda: Families(state.samples()), state.trouble))
    app.mount("/page", StaticFiles(directory=_PAGE))

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_PAGE / "index.html")

    return _with_headers(GZipMiddleware(app, compresslevel=1))


def admin_app(state: WorkerState) -> ASGIApp:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    app = FastAPI(openapi_url=None)
    app.include_router(probe_routes(lambda: registry, state.trouble))
    return app


def _with_headers(app: ASGIApp) -> ASGIApp:
    async def wrapped(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await app(scope, receive, send_with_headers)

    return wrapped
