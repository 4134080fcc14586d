"""The flags and the table printer that the agent's commands share."""

import argparse
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.text import printable
from fairmesh_agent.hardware.frequencies import Range, Ranges, parse_ranges
from fairmesh_agent.hardware.profile import Profile, named_profiles
from fairmesh_agent.hardware.survey import channels_of, cut, numbered
from fairmesh_agent.protocol.endpoints import ENDPOINT_HELP
from fairmesh_agent.protocol.keys import Key
from fairmesh_agent.protocol.messages import Band


def add_link_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--controller", metavar="ENDPOINT", help=ENDPOINT_HELP)
    parser.add_argument("--node", metavar="ID", type=node_id, help="This node's id. Default: the name in its key.")
    parser.add_argument("--key", metavar="FILE", type=Path, help="This node's key file, from `fairmesh keys`.")


def add_profile_flags(parser: argparse.ArgumentParser, required: bool = True) -> None:
    names = ", ".join(named_profiles()).replace("%", "%%")
    profile = f"A firmware profile ({names}), or the path of one. Give several to add up their radios and sensors."
    parser.add_argument("--profile", metavar="NAME", action="append", required=required, default=[], help=profile)
    add_set_flag(parser)
    allow = "Where this node may send: LOW-HIGH or CENTRE:WIDTH in MHz, between commas. Physical radios need it."
    parser.add_argument("--allow-mhz", metavar="RANGES", type=ranges, action="extend", help=allow)


def add_set_flag(parser: argparse.ArgumentParser) -> None:
    change = "Change a variable or setting of the profile. `fairmesh-agent profiles NAME` shows them."
    parser.add_argument("--set", metavar="KEY=VALUE", action="append", default=[], help=change)


def add_survey_flags(parser: argparse.ArgumentParser, wait_s: int = 10) -> None:
    channels = "The channels to try: CENTRE:WIDTH or LOW-HIGH in MHz, between commas. Default: the profile's."
    parser.add_argument("--channels", metavar="RANGES", type=ranges, action="extend", help=channels)
    parser.add_argument("--width", metavar="MHZ", type=positive, help="Cut each range into channels this wide.")
    wait = f"The longest wait for an answer ({wait_s})."
    parser.add_argument("--wait", metavar="S", type=positive, default=wait_s, help=wait)


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print JSON instead of a table.")


def profile_of(arguments: argparse.Namespace, node: str, sensor: dict[str, str] | None = None) -> Profile:
    allowed = Ranges(arguments.allow_mhz) if arguments.allow_mhz else None
    return Profile(arguments.profile, node, arguments.set, allowed, sensor)


def channels(arguments: argparse.Namespace, profile: Profile) -> dict[int, Band]:
    if arguments.channels:
        return numbered(cut(arguments.channels, arguments.width))
    return channels_of(profile, arguments.width)


def positive(text: str) -> float:
    with suppress(ValueError):
        if 1e-6 <= float(text) <= 1e6:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number from 0.000001 to 1000000, not {text!r}")


def resolve_node_id(given: str | None, key: Key | None) -> str:
    if key is None:
        if given is None:
            raise InputError("say which node this is, with --node ID or --key FILE")
        return given
    if given not in (None, key.name):
        raise InputError(f"--key belongs to node {key.name!r}, which cannot speak for {given!r}")
    return key.name


def node_id(text: str) -> str:
    if not 0 < len(text.encode()) <= 4096:  # encoding raises on bytes that are not text
        raise argparse.ArgumentTypeError("a node id has from 1 to 4096 bytes")
    return text


def ranges(text: str) -> list[Range]:
    try:
        return parse_ranges(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def print_table(rows: Iterable[Iterable[object]]) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip(), flush=True)
