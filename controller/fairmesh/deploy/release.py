"""Gathers the agent and its libraries for a node's platform, so that the node needs no Internet, pip or compiler."""

import hashlib
import os
import re
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from email import message_from_bytes
from importlib import metadata
from pathlib import Path

from packaging import tags
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import InvalidWheelFilename, canonicalize_name, parse_wheel_filename

import fairmesh_agent
from fairmesh_agent.common.errors import FairmeshError, InputError

Files = dict[str, bytes]
"""What goes into site-packages, by path."""

_LIBRARIES = ("msgpack", "pyzmq", "structlog")
_SYSTEM_VERSIONS = {"msgpack": ">=1.0", "pyzmq": ">=24", "structlog": ">=22.3"}
"""Debian 12's, which run the agent though it asks for newer. 32-bit ARM and MIPS have no wheels on PyPI."""
_OLD_MANYLINUX = {17: "manylinux2014", 12: "manylinux2010", 5: "manylinux1"}
_OF_ONE_INSTALLATION = ("RECORD", "INSTALLER", "REQUESTED", "direct_url.json")


@dataclass(frozen=True)
class Platform:
    """A node's Python. `libc` is such as "glibc 2.36", and `installed` holds its own libraries as NAME==VERSION."""

    python: tuple[int, int]
    machine: str
    libc: str
    installed: tuple[str, ...] = ()
    interpreter: str = ""

    def __str__(self) -> str:
        return f"Python {self.python[0]}.{self.python[1]} on {self.machine} with {self.libc}"

    def names(self) -> list[str]:
        """The platform tags of the wheels that run there, the most portable last."""
        names = [f"linux_{self.machine}"]
        if glibc := re.match(r"glibc 2\.(\d+)", self.libc):
            for minor in range(int(glibc[1]), 4, -1):
                kinds = filter(None, (f"manylinux_2_{minor}", _OLD_MANYLINUX.get(minor)))
                names += [f"{kind}_{self.machine}" for kind in kinds]
            return names
        return names + [f"musllinux_1_{minor}_{self.machine}" for minor in (2, 1)]

    def tags(self) -> set[tags.Tag]:
        abi, names = "cp{}{}".format(*self.python), self.names()
        return {*tags.cpython_tags(self.python, [abi], names), *tags.compatible_tags(self.python, abi, names)}


class Release:
    """The agent of this installation, or of the wheel `agent`. Libraries are sought first in the folder `wheels`."""

    def __init__(self, agent: Path | None = None, wheels: Path | None = None, extras: Sequence[Path] = ()) -> None:
        self._agent = _unpacked(agent) if agent else _own_agent()
        found = [data for name, data in self._agent.items() if re.fullmatch(r"[^/]+\.dist-info/METADATA", name)]
        if not found or "fairmesh_agent/__init__.py" not in self._agent:
            raise InputError(f"{agent} holds no agent; `pip wheel --no-deps ./agents` builds one in a checkout")
        about = message_from_bytes(found[0])
        self.version = str(about["Version"])
        needs = [Requirement(text) for text in about.get_all("Requires-Dist", [])]
        self._needs = [need for need in needs if need.name in _LIBRARIES]
        if wheels and not wheels.is_dir():
            raise InputError(f"--wheels {wheels}: no such folder")
        self._wheels = wheels
        self._extras = {path: _unpacked(path) for path in extras}
        for path in extras:
            if not _tags_of(path):
                raise InputError(f"--add {path}: a wheel's name says where it runs, and this one does not")

    def pack(self, platform: Platform, folder: Path, notice: Callable[[str], None]) -> Path:
        """Write an archive for the platform. Its name changes only if its content does."""
        files = dict(self._agent)
        for need in self._needs:
            files |= self._library(need, platform, notice)
        for path, extra in self._extras.items():
            if not _tags_of(path) & platform.tags():
                raise FairmeshError(f"{path} does not run under {platform}")
            files |= extra
        digest = hashlib.sha256(repr((platform.python, platform.machine, platform.interpreter)).encode())
        for name, data in sorted(files.items()):
            digest.update(name.encode() + hashlib.sha256(data).digest())
        path = folder / f"{re.sub(r'[^0-9A-Za-z.]', '_', self.version)}-{digest.hexdigest()[:12]}.zip"
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, data in files.items():
                archive.writestr(name, data)
        return path

    def _library(self, need: Requirement, platform: Platform, notice: Callable[[str], None]) -> Files:
        if self._wheels and (wheel := _wheel_in(self._wheels, need, platform)):
            return _unpacked(wheel)
        own = metadata.distribution(need.name)
        built_for = re.findall(r"(?m)^Tag: (\S+)", own.read_text("WHEEL") or "")
        # A plain linux tag means that it was compiled here, against libraries that the node may lack.
        if own.files and any(tags.parse_tag(tag) & platform.tags() for tag in built_for if "-linux_" not in tag):
            return _installed(own)
        # The version in use here, so that a new one in the index does not restart the mesh.
        pinned = Requirement(f"{need.name}=={own.version}")
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fairmesh/wheels")
        cause = "" if _wheel_in(cache, pinned, platform) else _download(pinned, platform, cache)
        if wheel := _wheel_in(cache, pinned, platform):
            return _unpacked(wheel)
        for name, _, version in (text.partition("==") for text in platform.installed):
            if name == need.name and version in SpecifierSet(_SYSTEM_VERSIONS[name]):
                notice(f"found no wheel of {pinned} for {platform}; such nodes use their own {version}")
                return {}
        if need.name == "msgpack" and own.files:
            notice(f"found no wheel of {pinned} for {platform}; such nodes get its slower form in pure Python")
            return {name: data for name, data in _installed(own).items() if not name.endswith((".so", ".pyd"))}
        raise FairmeshError(
            f"found no wheel of {pinned} for {platform} (pip: {cause}); install the node's own package, such as "
            f"python3-{need.name.removeprefix('py')}, or put a wheel for it into a folder and give --wheels DIR"
        )


def _own_agent() -> Files:
    """Fairmesh is in no index, so the agent that is installed here is copied, with the metadata that finds plugins."""
    own, root, files = metadata.distribution("fairmesh"), Path(fairmesh_agent.__file__).parent, {}
    for folder, _, names in os.walk(root, followlinks=True):
        for path in (Path(folder, name) for name in names if Path(folder).name != "__pycache__"):
            files[path.relative_to(root.parent).as_posix()] = path.read_bytes()
    about = ["Metadata-Version: 2.1", "Name: fairmesh-agent", f"Version: {own.version}"]
    about += [f"Requires-Dist: {text}" for text in own.requires or () if Requirement(text).name in _LIBRARIES]
    points, lines = [point for point in own.entry_points if point.value.startswith("fairmesh_agent.")], []
    for group in sorted({point.group for point in points}):
        lines += [f"[{group}]", *sorted(f"{point.name} = {point.value}" for point in points if point.group == group)]
    for name, text in (("METADATA", about), ("entry_points.txt", lines)):
        files[f"fairmesh_agent-{own.version}.dist-info/{name}"] = "\n".join([*text, ""]).encode()
    return files


def _installed(own: metadata.Distribution) -> Files:
    paths = (path for path in own.files or () if not {"..", "__pycache__"} & set(path.parts))
    return {str(path): path.read_binary() for path in paths if path.name not in _OF_ONE_INSTALLATION}


def _unpacked(wheel: Path) -> Files:
    try:
        with zipfile.ZipFile(wheel) as archive:
            names = (name for name in archive.namelist() if not name.endswith("/"))
            return {re.sub(r"^[^/]+\.data/(pure|plat)lib/", "", name): archive.read(name) for name in names}
    except OSError as error:
        raise InputError(f"{wheel}: {error.strerror}") from None
    except (zipfile.BadZipFile, zlib.error):
        raise InputError(f"{wheel} is damaged, or is no wheel") from None


def _tags_of(wheel: Path) -> frozenset[tags.Tag]:
    try:
        return parse_wheel_filename(wheel.name)[3]
    except InvalidWheelFilename:
        return frozenset()


def _wheel_in(folder: Path, need: Requirement, platform: Platform) -> Path | None:
    usable, found = platform.tags(), []
    for path in folder.glob("*.whl"):
        if _tags_of(path) & usable:
            name, version, *_ = parse_wheel_filename(path.name)
            if name == canonicalize_name(need.name) and version in need.specifier:
                found.append((version, path))
    return max(found)[1] if found else None


def _download(need: Requirement, platform: Platform, cache: Path) -> str:
    """Fetch a wheel into the cache, with the user's settings for pip. Returns pip's last complaint."""
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as draft:
        command = [sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check", "--no-input"]
        command += ["--no-deps", "--only-binary=:all:", "--implementation=cp", "--retries=1", "--dest", draft]
        command += ["--python-version={}.{}".format(*platform.python), *(f"--platform={n}" for n in platform.names())]
        done = subprocess.run([*command, str(need)], capture_output=True, text=True, errors="replace")
        for path in Path(draft).iterdir():
            path.replace(cache / path.name)
    return done.stderr.strip().rpartition("\n")[2].removeprefix("ERROR: ")
