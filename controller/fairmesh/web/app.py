"""The whole site: the page, the API and the metrics, with one form for every failure."""

import mimetypes
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse
from starlette.staticfiles import StaticFiles

from fairmesh.web import metrics, schemas
from fairmesh.web.mirror import Mirror
from fairmesh.web.routes import emulation_routes, policy_routes, reading_routes
from fairmesh.web.uplink import NoAnswerError, Uplink
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.text import printable

_STATIC = Path(__file__).with_name("static")
_FAILURES: dict[int | str, dict[str, Any]] = {
    status: {"model": schemas.Failure, "description": text}
    for status, text in {
        401: "The token is missing or wrong.",
        403: "The request came from another site, or under another host name.",
        404: "There is no such thing here.",
        409: "The controller could not do it.",
        422: "The input is wrong.",
        503: "The controller does not answer.",
    }.items()
}


def build_app(mirror: Mirror, uplink: Uplink) -> FastAPI:
    app = FastAPI(
        title="Fairmesh",
        version="1",
        description=schemas.__doc__,
        docs_url=None,  # these two pages load scripts from the internet
        redoc_url=None,
        responses=_FAILURES,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers=dict.fromkeys((FairmeshError, HTTPException, RequestValidationError), _tell_failure),
    )
    app.add_middleware(GZipMiddleware, compresslevel=3)
    for routes in (reading_routes, policy_routes, emulation_routes):
        app.include_router(routes(mirror, uplink), prefix="/api/v1")

    @app.get("/metrics", tags=["Reading"], response_class=PlainTextResponse)
    async def get_metrics() -> Response:
        """The state, in Prometheus's text format."""
        await mirror.refresh()
        return Response(metrics.render_metrics(mirror), media_type=metrics.CONTENT_TYPE)

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def get_page() -> Response:
        return FileResponse(_STATIC / "index.html")

    mimetypes.add_type("text/javascript", ".js")  # browsers refuse a module if the system's table says otherwise
    app.mount("/static", StaticFiles(directory=_STATIC))
    return app


async def _tell_failure(_: Request, error: Exception) -> Response:
    headers = None
    match error:
        case HTTPException(status_code=400):  # FastAPI's answer when the JSON parser gives up without naming a place
            status, reason = 422, "the body is no JSON that can be read: it is too deep, too long a number or not UTF-8"
        case HTTPException():
            status, reason, headers = error.status_code, error.detail, error.headers
        case RequestValidationError():
            status, reason = 422, _first_fault(error)
        case _:
            status = 422 if isinstance(error, InputError) else 503 if isinstance(error, NoAnswerError) else 409
            reason = str(error)
    return JSONResponse({"error": printable(reason)}, status, headers)


def _first_fault(error: RequestValidationError) -> str:
    first = error.errors()[0]
    where, *place = first["loc"]
    if first["type"] == "json_invalid":
        return f"the body is no JSON, at character {place[0]}: {first['ctx']['error']}"
    if where == "body" and not place:
        return "the body must be a JSON object, sent with `Content-Type: application/json`"
    if len(place) > 1:  # the rest names one arm of a union, which would mislead
        return f"{str(place[0])[:200]}: a setting is a number, true, false, or text of up to 1000 characters"
    return f"{str(place[0])[:200]}: {first['msg']}"
