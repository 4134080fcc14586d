"""Nodes that the scenario does not list, where it allows some."""

from collections.abc import Container, Sequence
from ipaddress import IPv4Address

from fairmesh.model.addresses import addresses, unused_addresses
from fairmesh.model.scenario import Node, Scenario
from fairmesh_agent.common.errors import suggest
from fairmesh_agent.protocol.messages import Report

MAX_ID_CHARS = 200
_HINT_GAP_S = 0.2  # finding the nearest of a thousand names takes milliseconds
_MAX_HINTS = 64
_HOW_TO_ADD = " (to list it, edit the scenario and run `fairmesh reload`)"


class NotAdmittedError(Exception):
    """An unlisted node cannot join. The message is sent to its agent."""


class UnlistedNodes:
    """The ledger judges cells by where their ends are, so a node moves or goes only once no cell can end at it."""

    def __init__(self, listed: Scenario, known: tuple[Node, ...], busy_until_s: float) -> None:
        self.nodes = {node.id: node for node in known}
        self.scenario = listed.with_nodes(known)
        self.addresses = {node: str(address) for node, address in addresses(self.scenario).items()}
        """The IPv4 address of every node, listed or not."""
        self._listed = listed
        self._listed_ids = {node.id for node in listed.nodes}
        self._busy_until_s = dict.fromkeys(self.nodes, busy_until_s)
        self._hints: dict[str, str] = {}
        self._hinted_s = -float("inf")

    def knows(self, report: Report) -> bool:
        if report.node in self._listed_ids:
            return True
        node = self.nodes.get(report.node)
        return node is not None and (node.x, node.y, node.z, node.radios) == report.site

    def hold(self, planned: Container[str], until_s: float) -> None:
        """Cells that end at these nodes may be on the air until then."""
        self._busy_until_s.update({node: until_s for node in self.nodes if node in planned})

    def admit(self, report: Report, in_use: Sequence[Container[str]], now_s: float) -> None:
        """Take in a node that `knows` did not know, if need be in the place of one that is long gone."""
        name, limit = report.node, self._listed.max_unlisted_nodes
        unlisted = f"the scenario lists no node {name[:MAX_ID_CHARS]!r}"
        if not limit:
            raise NotAdmittedError(f"{unlisted}{self._hint(name[:MAX_ID_CHARS], now_s)}{_HOW_TO_ADD}")
        if report.site is None:
            raise NotAdmittedError(f"{unlisted}; to join unlisted, start its agent with --position{_HOW_TO_ADD}")
        if not 0 < len(name) <= MAX_ID_CHARS:
            raise NotAdmittedError(f"{unlisted}, and an id has from 1 to {MAX_ID_CHARS} characters")
        idle = [
            node
            for node, until_s in self._busy_until_s.items()
            if until_s <= now_s and not any(node in nodes for nodes in in_use)
        ]
        if name in self.nodes:
            if name not in idle:
                raise NotAdmittedError(
                    f"node {name!r} is, or just was, running at another position or with other radios"
                )
        elif len(self.nodes) >= limit:
            if not idle:
                raise NotAdmittedError(
                    f"{unlisted}, and all its {limit} places for unlisted nodes are taken{_HOW_TO_ADD}"
                )
            del self.nodes[idle[0]], self._busy_until_s[idle[0]], self.addresses[idle[0]]
        # The address is fixed now, or it would change as other unlisted nodes leave.
        used = {IPv4Address(address) for node, address in self.addresses.items() if node != name}
        address = self.addresses[name] = str(next(unused_addresses(self._listed, used)))
        self.nodes[name] = Node(id=name, address=address, **report.site._asdict())
        self._busy_until_s[name] = now_s
        self.scenario = self._listed.with_nodes(tuple(self.nodes.values()))

    def _hint(self, name: str, now_s: float) -> str:
        if name not in self._hints and now_s >= self._hinted_s + _HINT_GAP_S:
            if len(self._hints) >= _MAX_HINTS:
                self._hints.clear()
            self._hints[name], self._hinted_s = f"; {suggest(name, self._listed_ids)}", now_s
        return self._hints.get(name, "")
