"""The names, namespaces and addresses of the hosts that programs can run on."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from urllib.parse import quote

PREFIX = "fm-"
INTERNET = "internet"

_MAX_LABEL_BYTES = 240
"""A label must fit in a file name, together with the prefix or a capture's suffix."""
_HOST_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]*")


@dataclass(frozen=True)
class Host:
    node: str | None
    """None for the host behind the gateways."""
    label: str
    """The node's id, escaped if it cannot be a file name."""
    address: str

    @property
    def namespace(self) -> str:
        return PREFIX + self.label


def labels(nodes: Sequence[str]) -> dict[str, str]:
    """Give each node a unique label. Ids that need no escaping have first choice."""
    found = {node: node for node in nodes if node != INTERNET and _escaped(node) == node}
    taken = {INTERNET, *found}
    for node in nodes:
        if node not in found:
            stem = _escaped(node)
            candidates = (stem if number == 1 else f"{stem}~{number}" for number in count(1))
            found[node] = next(label for label in candidates if label not in taken)
            taken.add(found[node])
    return found


def hosts_file(hosts: Sequence[Host]) -> str:
    """Return lines for /etc/hosts. They include the namespace's name, as programs take an id like 7 for an address."""
    lines = []
    for host in hosts:
        if _HOST_NAME.fullmatch(host.label):
            short_name = [] if host.label.lower() == "localhost" else [host.label]
            lines.append(" ".join([host.address, *short_name, host.namespace]) + "\n")
    return "".join(lines)


def _escaped(node: str) -> str:
    text = "".join(c if c.isprintable() and c != "/" else quote(c, safe="", errors="surrogatepass") for c in node)
    return text.encode()[:_MAX_LABEL_BYTES].decode(errors="ignore")
