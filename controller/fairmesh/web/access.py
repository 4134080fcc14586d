"""Where the server listens, and the token that lets a client in."""

import errno
import ipaddress
import os
import re
import socket
from pathlib import Path

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.text import NotTextError, decode_text

TOKEN_VARIABLE = "FAIRMESH_TOKEN"

_ADDRESS = re.compile(r"(?:(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[A-Za-z0-9._-]*)):)?(?P<port>[0-9]{1,5})")
_TOKEN = re.compile(r"[A-Za-z0-9._~+/=-]{16,256}")
_MAX_FILE_BYTES = 4096


def listen(address: str) -> socket.socket:
    match = _ADDRESS.fullmatch(address)
    if not match or int(match["port"]) > 65535:
        raise InputError(f"--http takes PORT or HOST:PORT, such as 8080, 0.0.0.0:8080 or [::1]:8080, not {address!r}")
    host = match["v6"] or match["host"] or "localhost"
    try:
        found = socket.getaddrinfo("127.0.0.1" if host == "localhost" else host, match["port"], type=socket.SOCK_STREAM)
        return socket.create_server(found[0][4], family=found[0][0], backlog=512)
    except UnicodeError:
        raise InputError(f"--http {address}: {host!r} is not a host name") from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(f"--http {address}: the port is in use; choose another, or 0 for a free one") from None
        cause = error.strerror if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
        raise InputError(f"--http {address}: cannot listen there: {cause}") from None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    if ipaddress.ip_address(host).is_unspecified:
        host = socket.gethostname()
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def given_token(path: Path | None) -> str | None:
    """Return the token from the file, or else from the environment."""
    token = _read(path) if path else os.environ.get(TOKEN_VARIABLE) or None
    if token is not None and not _TOKEN.fullmatch(token := token.strip()):
        raise InputError(f"{path or TOKEN_VARIABLE}: a token is 16 to 256 letters, digits and any of ._~+/=-")
    return token


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return decode_text(file.read(_MAX_FILE_BYTES))[0]
    except OSError as error:
        raise InputError(f"{path}: cannot read the token: {error.strerror}") from None
    except NotTextError as error:
        raise InputError(f"{path}: {error}") from None
