"""The `--http` flag of `controller` and `emulate`, which serves the dashboard."""

import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple
from urllib.parse import quote

import typer

from fairmesh.results.display import print_notice
from fairmesh.web.access import TOKEN_VARIABLE, given_token, listen, url_of
from fairmesh_agent.common.errors import InputError

if TYPE_CHECKING:
    from fairmesh.web.shell import WebShell


class HttpOptions(NamedTuple):
    address: str
    token: str | None


class Dashboard(NamedTuple):
    shell: "WebShell"
    url: str

    def announce(self) -> None:
        print_notice(f"the dashboard is at {self.url}")


def build_http(
    http: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT",
            help="Serve the dashboard, the HTTP API and /metrics, on loopback by default. Port 0 picks a free port.",
        ),
    ] = None,
    http_token: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=f"The token for --http. Default: {TOKEN_VARIABLE}, or else a random one."),
    ] = None,
) -> HttpOptions | None:
    if http is None and http_token:
        raise InputError("--http-token needs --http")
    return None if http is None else HttpOptions(http, given_token(http_token))


@contextmanager
def serving(options: HttpOptions) -> Iterator[Dashboard]:
    from fairmesh.web.shell import WebShell

    token = options.token or secrets.token_urlsafe(24)
    # A token that was given outlasts the run, so it must not end up in a log.
    fragment = "" if options.token else f"#token={quote(token)}"
    with listen(options.address) as listener, closing(WebShell(listener, token)) as shell:
        yield Dashboard(shell, url_of(listener) + fragment)
