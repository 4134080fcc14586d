"""Plugins in a local file. A policy keeps the file's text, so an edit changes nothing until it is read again."""

import ast
import hashlib
import inspect
import re
import sys
import traceback
from contextlib import redirect_stdout
from functools import lru_cache
from pathlib import Path
from types import ModuleType

from fairmesh.model.policy import PluginFile, Policy
from fairmesh_agent.common.errors import InputError

_MAX_BYTES = 10**6


def read_plugin_file(path: Path | str) -> PluginFile:
    """Read the file. An error is kept, and raised only when the file is used."""
    path = Path(path).absolute()
    try:
        if path.exists() and not path.is_file():
            return PluginFile(str(path), b"", "it is no regular file")
        if path.stat().st_size > _MAX_BYTES:
            return PluginFile(str(path), b"", f"it is larger than the limit of {_MAX_BYTES} bytes")
        return PluginFile(str(path), path.read_bytes())
    except OSError as error:
        return PluginFile(str(path), b"", error.strerror or str(error))


def reread(policy: Policy) -> Policy:
    files = tuple(read_plugin_file(file.path) for file in policy.local_plugins.files)
    return policy.with_local_plugins(policy.local_plugins._replace(files=files))


def plugin_name(class_name: str) -> str:
    """Turn a class name such as GuaranteedShare into guaranteed-share."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_+", "-", class_name).strip("-").lower()


def declared_names(file: PluginFile) -> set[str]:
    """Find the plugin names of the file's classes without running it."""
    statements = _parsed(file).body
    return {plugin_name(s.name) for s in statements if isinstance(s, ast.ClassDef) and not s.name.startswith("_")}


def classes_in(file: PluginFile, base: type) -> dict[str, type]:
    names, module = declared_names(file), _run(file)
    return {
        plugin_name(key): value
        for key, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, base) and value.__module__ == module.__name__
        if plugin_name(key) in names and not key.startswith("_")
    }


def _parsed(file: PluginFile) -> ast.Module:
    if file.unreadable:
        raise InputError(f"{file.path}: {file.unreadable}")
    try:
        return ast.parse(file.source, file.path)
    except SyntaxError as error:
        raise InputError(f"{file.path}, line {error.lineno or 1}: {error.msg}") from None
    except ValueError as error:
        raise InputError(f"{file.path}: {error}") from None


@lru_cache(maxsize=32)  # the same text must give the same classes, or a mode finder would forget between plans
def _run(file: PluginFile) -> ModuleType:
    module = ModuleType(f"fairmesh_plugin_{hashlib.sha256(ascii(file).encode()).hexdigest()[:16]}")
    module.__file__ = file.path
    sys.modules[module.__name__] = module  # pydantic and dataclasses look annotations up there
    try:
        with redirect_stdout(sys.stderr):
            exec(compile(file.source, file.path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file.path]
        place = f"{file.path}, line {lines[-1]}" if lines else file.path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None
    return module
