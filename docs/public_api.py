"""Reads the public names from api.md. As a script, it fails if one of them or of their parameters is undocumented."""

import ast
import inspect
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from textwrap import dedent
from typing import Any, NamedTuple

MODULES = ("fairmesh", "fairmesh_agent", "fairmesh.testing", "fairmesh.gym")


class PublicName(NamedTuple):
    name: str
    value: Any
    members: list[str]
    is_called: bool
    """False for a class whose constructor is private."""


def public_names(module: str) -> Iterator[PublicName]:
    page = Path(__file__).with_name("api.md").read_text(encoding="utf-8")
    section = page.partition(f"\n## `{module}`\n")[2].partition("\n## ")[0]
    listing = "".join(re.findall(r"(?s)```text\n(.*?)```", section))
    for name, parenthesis, body in re.findall(r"(?m)^(?:class )?(\w+)(\(?).*((?:\n .*)*)", listing):
        members = re.findall(r"(?m)^ {4}(?:abstract )?(\w+)", body)
        yield PublicName(name, getattr(import_module(module), name), members, bool(parenthesis))


def self_documented(cls: type) -> set[str]:
    """Return the members that have a docstring of their own, which for an attribute follows its assignment."""
    names = {
        name
        for name, member in vars(cls).items()
        if hasattr(type(member), "__get__") and member.__doc__ and not member.__doc__.startswith("Alias for field")
    }
    for block in ast.walk(ast.parse(dedent(inspect.getsource(cls)))):
        if isinstance(block, ast.ClassDef) or getattr(block, "name", None) == "__init__":
            for first, second in pairwise(block.body):
                is_docstring = isinstance(second, ast.Expr) and isinstance(second.value, ast.Constant)
                if isinstance(first, ast.Assign | ast.AnnAssign) and is_docstring:
                    names.add(re.match(r"(?:self\.)?(\w*)", ast.unparse(first))[1])
    return names


def _entries(value: Any, section: str) -> set[str]:
    """Return the names that a section of a Google-style docstring describes."""
    bodies = re.findall(rf"(?m)^{section}:\n((?: .*\n|\n)*)", inspect.cleandoc(value.__doc__ or "") + "\n")
    return set(re.findall(r"(?m)^ {4}[\\*]*(\w+)(?: \(.*?\))?:\s+\S", "".join(bodies)))


def _parameters(value: Any) -> set[str]:
    return set(inspect.signature(value).parameters) - {"self"}


def undocumented(public: PublicName) -> list[str]:
    name, value, members, is_called = public
    # A dataclass or named tuple without a docstring is given its signature as one.
    has_docstring = value.__doc__ and not value.__doc__.startswith(f"{value.__name__}(")
    missing = [] if has_docstring else [name]
    described = _entries(value, "Args")
    if inspect.isclass(value):
        ours = [base for base in value.__mro__[1:] if base.__module__.startswith("fairmesh")]
        attributes = _entries(value, "Attributes").union(*map(self_documented, (value, *ours)))
        described |= attributes
        for member in members:
            if inspect.isfunction(method := getattr(value, member, None)):
                missing += undocumented(PublicName(f"{name}.{member}", method, [], is_called=True))
            elif member not in attributes:
                missing.append(f"{name}.{member}")
    if is_called:
        missing += [f"{name}({parameter})" for parameter in sorted(_parameters(value) - described)]
    return missing


if __name__ == "__main__":
    missing = [
        f"{module}.{name}" for module in MODULES for public in public_names(module) for name in undocumented(public)
    ]
    sys.exit("\n".join(f"{name} is public, but is not documented" for name in missing) or None)
