"""Describes this node for a report that may be shared: no host name, address, serial number, key or setting."""

import os
import platform
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from fairmesh_agent.hardware.doctor.pair.messages import Device, Machine
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.hardware.profile.parts import RadioPart

_NET = Path("/sys/class/net")
_MIN_PRIVATE_CHARS = 6


def describe(node: str, profile: Profile, note: str) -> Machine:
    devices = tuple(Device(part.name, _package(part), tuple(_cards(part))) for part in profile.radios)
    names = " + ".join(Path(name).stem for name in profile.names)
    system = os.uname()
    kernel = f"{system.sysname} {system.release}"
    return Machine(node, _version(), platform.python_version(), kernel, system.machine, names, devices, note)


def private_texts(profile: Profile) -> list[str]:
    """List the texts that an error may quote and a report must not: a setting may hold an address or a password."""

    def texts(value: object) -> Iterator[str]:
        if isinstance(value, dict):
            value = [item for key, item in value.items() if key not in ("interfaces", "node")]
        if isinstance(value, list):
            yield from (text for item in value for text in texts(item))
        elif isinstance(value, str) and len(value) >= _MIN_PRIVATE_CHARS:
            yield value

    found = texts([dict(part.settings) for part in (*profile.radios, *profile.sensors)])
    return sorted({*found, *(name for name in profile.names if os.sep in name)}, key=len, reverse=True)


def _version() -> str:
    for name in ("fairmesh-agent", "fairmesh"):
        with suppress(metadata.PackageNotFoundError):
            return metadata.version(name)
    return "unknown"


def _package(part: RadioPart) -> str:
    for entry in metadata.entry_points(group="fairmesh.drivers", name=part.name):
        if entry.dist:
            return f"{entry.dist.name} {entry.dist.version}"
    return "unknown"


def _cards(part: RadioPart) -> Iterator[str]:
    """Give each network interface's kernel module, and its bus with the vendor's and the product's id."""
    names = part.settings.get("interfaces", [])
    for name in names if isinstance(names, list) else [names]:
        device, facts = _NET / str(name) / "device", []
        with suppress(OSError):
            facts.append((device / "driver/module").resolve(strict=True).name)
        with suppress(OSError):
            facts.append((device / "modalias").read_text().strip())
        yield " ".join(facts) or "an unknown card"
