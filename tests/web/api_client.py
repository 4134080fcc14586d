"""Commands that serve `--http`, and a plain client for them."""

import http.client
import json
import os
import re
import subprocess
import sysconfig
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from control.deployment import until


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: Any


class Site:
    def __init__(self, notices, token=None):
        found = re.search(r"the dashboard is at http://[^/]+:(\d+)/(?:#token=(\S+))?", notices)
        self.port, self.token = int(found[1]), token or found[2]

    def ask(self, method, path, body=None, token=True, **headers):
        """A path with no leading slash is under /api/v1."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if token:
            headers["Authorization"] = f"Bearer {self.token if token is True else token}"
        if body is not None:
            headers["Content-Type"] = "application/json"
            body = json.dumps(body) if isinstance(body, dict | list) else body
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, path if path.startswith("/") else f"/api/v1/{path}", body, headers)
            response = connection.getresponse()
            content = response.read()
        is_json = content and response.headers.get_content_type() == "application/json"
        return Answer(response.status, response.headers, json.loads(content) if is_json else content.decode())

    def get(self, path):
        """A loaded machine may keep the controller from answering for a while."""
        answer = until(lambda: (answer := self.ask("GET", path)).status != 503 and answer)
        assert answer.status == 200, answer.body
        return answer.body

    def post(self, path, body=None):
        answer = self.ask("POST", path, body)
        assert answer.status < 300, answer.body
        return answer.body

    def state_when(self, condition):
        return until(lambda: condition(state := self.get("state")) and state)


@contextmanager
def emulating(folder, scenario, *flags):
    """Yields the site, which also has the run's `process` and `endpoint`."""
    path, log = folder / "mesh.json", folder / "stderr"
    path.write_text(json.dumps(scenario))
    command = [Path(sysconfig.get_path("scripts")) / "fairmesh", "emulate", path, "--duration=900"]
    environment = os.environ | {"FAIRMESH_CONTROLLER": "tcp://127.0.0.1:0", "FAIRMESH_TOKEN": ""}
    with (
        log.open("w") as stderr,
        subprocess.Popen(
            [*command, "--http=0", *flags], stdout=subprocess.PIPE, stderr=stderr, env=environment
        ) as process,
    ):
        try:
            until(lambda: "the controller is at" in log.read_text() or process.poll() is not None)
            assert process.poll() is None, log.read_text()
            site = Site(log.read_text())
            site.process, site.endpoint = process, re.search(r"the controller is at ([^,;]+)", log.read_text())[1]
            yield site
        finally:
            process.terminate()
    assert "Traceback" not in log.read_text()


def server_of(process):
    """Return the process id of the process's HTTP server, or None while it has none."""
    for thread in Path(f"/proc/{process.pid}/task").iterdir():
        with suppress(OSError):
            for pid in (thread / "children").read_text().split():
                if b"web.server_main" in Path(f"/proc/{pid}/cmdline").read_bytes():
                    return int(pid)
    return None
