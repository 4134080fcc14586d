"""The HTTP server: the page, the API and the metrics. It is a separate process, so no client slows the mesh."""

import asyncio
import gc
import mimetypes
import os
import socket
import sys
import time
from pathlib import Path
from typing import Any, cast

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse
from starlette.staticfiles import StaticFiles
from uvicorn.protocols.http.h11_impl import H11Protocol

from fairmesh.control.background.thread import as_failure
from fairmesh.planning.execution.processes import die_with_parent
from fairmesh.web import metrics, schemas
from fairmesh.web.access import is_loopback
from fairmesh.web.guard import Guard
from fairmesh.web.measured import prepare_links
from fairmesh.web.mirror import ControllerPipe, InternalError, Mirror, NoAnswerError
from fairmesh.web.routes import emulation_routes, policy_routes, reading_routes, scenario_routes
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.logs import configure_logging
from fairmesh_agent.common.text import printable

_STATIC = Path(__file__).with_name("static")
_FAILURES: dict[int | str, dict[str, Any]] = {
    status: {"model": schemas.Failure, "description": text}
    for status, text in {
        401: "The token is missing or wrong.",
        403: "The request came from another site, or under another host name.",
        404: "There is no such thing here.",
        409: "The controller could not do it, or the change of policy was cancelled.",
        422: "The input is wrong.",
        500: "An unexpected error cost this request, and is in the log.",
        503: "The controller does not answer.",
    }.items()
}
MAX_CONNECTIONS = 128
_NICENESS = 5


def build_app(mirror: Mirror, pipe: ControllerPipe) -> FastAPI:
    app = FastAPI(
        title="Fairmesh",
        version="1",
        description=schemas.__doc__,
        docs_url=None,  # these two pages load scripts from the internet
        redoc_url=None,
        responses=_FAILURES,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers=dict.fromkeys(
            (FairmeshError, HTTPException, RequestValidationError, Exception), _error_response
        ),
    )
    app.add_middleware(GZipMiddleware, compresslevel=3)
    for routes in (reading_routes, policy_routes, scenario_routes, emulation_routes):
        app.include_router(routes(mirror, pipe), prefix="/api/v1")

    @app.get("/metrics", tags=["Reading"], response_class=PlainTextResponse)
    async def get_metrics() -> Response:
        """The state, in Prometheus's text format."""
        await mirror.refresh()
        await prepare_links(mirror)
        return Response(metrics.render_metrics(mirror), media_type=metrics.CONTENT_TYPE)

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def get_page() -> Response:
        return FileResponse(_STATIC / "index.html")

    mimetypes.add_type("text/javascript", ".js")  # browsers refuse a module if the system's table says otherwise
    app.mount("/static", StaticFiles(directory=_STATIC))
    return app


async def _error_response(_: Request, error: Exception) -> Response:
    headers = None
    match error:
        case HTTPException(status_code=400):  # FastAPI's answer when the JSON parser gives up without naming a place
            status, reason = 422, "the body is no JSON that can be read: it is too deep, too long a number or not UTF-8"
        case HTTPException():
            status, reason, headers = error.status_code, error.detail, error.headers
        case RequestValidationError():
            status, reason = 422, _first_error(error)
        case FairmeshError() if not isinstance(error, InternalError):
            status = 422 if isinstance(error, InputError) else 503 if isinstance(error, NoAnswerError) else 409
            reason = str(error)
        case _:
            status, reason = 500, str(as_failure(error))
    return JSONResponse({"error": printable(reason)}, status, headers)


def _first_error(error: RequestValidationError) -> str:
    first = error.errors()[0]
    where, *place = first["loc"]
    if first["type"] == "json_invalid":
        return f"the body is no JSON, at character {place[0]}: {first['ctx']['error']}"
    if where == "body" and not place:
        return "the body must be a JSON object, sent with `Content-Type: application/json`"
    if len(place) > 1:  # the rest names one arm of a union, which would mislead
        return f"{str(place[0])[:200]}: a setting is a number, true, false, or text of up to 1000 characters"
    return f"{str(place[0])[:200]}: {first['msg']}"


class _HttpConnection(H11Protocol):
    """Over the limit, the longest-idle connection is closed, so stalled clients cannot lock others out."""

    heard_s = 0.0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self.heard_s = time.monotonic()
        super().connection_made(transport)
        if len(self.connections) > MAX_CONNECTIONS:
            stalest = min(cast(set[_HttpConnection], self.connections), key=lambda other: other.heard_s)
            self.connections.discard(stalest)
            stalest.transport.abort()

    def data_received(self, data: bytes) -> None:
        self.heard_s = time.monotonic()
        super().data_received(data)


async def _serve(listener: socket.socket, stream: socket.socket) -> None:
    pipe = ControllerPipe(stream)
    pipe.start()
    mirror = Mirror(pipe)
    config = uvicorn.Config(
        Guard(build_app(mirror, pipe), pipe.token, is_loopback(listener.getsockname()[0])),
        http=_HttpConnection,
        ws="none",
        lifespan="off",
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=1,  # or after SIGTERM a request that waits for a trial would keep a deaf server alive
    )
    gc.freeze()
    await asyncio.gather(pipe.send_heartbeats(), mirror.follow_events(), uvicorn.Server(config).serve([listener]))


if __name__ == "__main__":
    die_with_parent()
    os.nice(_NICENESS)
    configure_logging("warning")
    _sockets = [socket.socket(fileno=int(number)) for number in sys.argv[1:]]
    for _socket in _sockets:
        _socket.set_inheritable(False)
    asyncio.run(_serve(*_sockets))
