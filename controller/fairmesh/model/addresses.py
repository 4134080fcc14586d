"""Assigns the nodes' IPv4 addresses."""

from collections.abc import Iterator
from ipaddress import IPv4Address, IPv4Network

from fairmesh.model.scenario import Scenario
from fairmesh_agent.dataplane.routes import OUTSIDE_ADDRESSES

BACKBONE_PORT = 5578


def node_range(network: IPv4Network) -> range:
    """Return the addresses that nodes may have: all but those of outside hosts and the broadcast address."""
    return range(int(network.network_address) + OUTSIDE_ADDRESSES, int(network.broadcast_address))


def unused_addresses(scenario: Scenario, used: set[IPv4Address]) -> Iterator[IPv4Address]:
    """Yield free addresses. Those ending in 0 or 255 are skipped, since people and some programs reject them."""
    numbers = (number for number in node_range(IPv4Network(scenario.mesh_network)) if 0 < number % 256 < 255)
    return (address for address in map(IPv4Address, numbers) if address not in used)


def addresses(scenario: Scenario) -> dict[str, IPv4Address]:
    """Give each node its `address`, or else the next unused one."""
    unused = unused_addresses(scenario, {IPv4Address(node.address) for node in scenario.nodes if node.address})
    return {node.id: IPv4Address(node.address) if node.address else next(unused) for node in scenario.nodes}


def backbone_endpoint(text: str) -> tuple[str, int]:
    """Parse `IP` or `IP:PORT`, or raise ValueError."""
    host, colon, port = text.partition(":")
    number = int(port) if colon else BACKBONE_PORT
    if not 0 < number < 2**16:
        raise ValueError(text)
    return str(IPv4Address(host)), number
