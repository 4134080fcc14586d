"""Access control. Every request passes here before its body is read."""

import secrets
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fairmesh.web.access import is_loopback

MAX_BODY_BYTES = 16_384

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; object-src 'none'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Guard:
    def __init__(self, app: ASGIApp, token: str, on_loopback: bool) -> None:
        self._app, self._token, self._on_loopback = app, token.encode(), on_loopback

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        app = self._app
        if refusal := self._refusal(scope["method"], scope["path"], Headers(scope=scope)):
            status, reason = refusal
            app = JSONResponse({"error": reason}, status, {"WWW-Authenticate": "Bearer"} if status == 401 else None)
        await app(scope, receive, send_guarded)

    def _refusal(self, method: str, path: str, headers: Headers) -> tuple[int, str] | None:
        host, reads = headers.get("host", "").lower(), method in ("GET", "HEAD")
        # Another site can point its own name at 127.0.0.1. Beyond loopback that gains it nothing without the token.
        if self._on_loopback and not _names_loopback(host):
            return 403, "this server listens on loopback, and answers only to localhost or a loopback address"
        if reads and (path == "/" or path.startswith("/static/")):
            return None
        same_origin = headers.get("origin", f"http://{host}").lower() in (f"http://{host}", f"https://{host}")
        if not same_origin or headers.get("sec-fetch-site") in ("cross-site", "same-site"):
            return 403, "requests from another site's page are refused"
        if not (reads and self._on_loopback) and not self._has_token(headers):
            return 401, "this needs the token, as `Authorization: Bearer TOKEN`"
        if "transfer-encoding" in headers:
            return 411, "a body needs a Content-Length"
        if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            return 413, f"the body is longer than the limit of {MAX_BODY_BYTES} bytes"
        return None

    def _has_token(self, headers: Headers) -> bool:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        return scheme.lower() == "bearer" and secrets.compare_digest(token.strip().encode(), self._token)


def _names_loopback(host: str) -> bool:
    try:
        return "@" not in host and is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
