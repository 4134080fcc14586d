"""docs/api.md against the code. A line of that page may be added to, but is never changed or removed."""

import inspect
import re
from dataclasses import fields, is_dataclass
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path

import pytest
from pydantic import BaseModel

import fairmesh
from fairmesh.formats.importing.mesh import FileOptions, MeshOptions

PAGE = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
MODULES = ("fairmesh", "fairmesh.testing", "fairmesh_agent", "fairmesh.gym")
HANDED_OUT = {"AllocationProblem", "Constraint", "Hints", "Mesh", "Moment", "Placement", "Prices", "Result", "Source"}
"""Users never make one, so the constructor is private."""
HANDED_OUT |= {"SchedulingProblem"}
PARTLY_PRIVATE = {"AllocationProblem", "Mesh", "Prices", "Source"}
PRIVATE_BASES = {"Observer"}


class Shown(str):
    __repr__ = str.__str__


def parameters(function):
    """Without annotations, whose text varies with Python's version."""
    kept = [
        one.replace(annotation=one.empty, default=Shown("...") if repr(one.default)[0] == "<" else one.default)
        if one.default is not one.empty
        else one.replace(annotation=one.empty)
        for one in inspect.signature(function).parameters.values()
        if one.name != "self"
    ]
    return str(inspect.Signature(kept))


def members(kind):
    """By name, its line. What it inherits is listed with the base class."""
    found = {}
    is_record = is_dataclass(kind) or issubclass(kind, tuple | BaseModel)
    shows_fields = is_record and kind.__name__ not in HANDED_OUT
    if not is_record:
        found |= {name: name for name in inspect.get_annotations(kind)}
        found |= {name: name for name in re.findall(r"\bself\.(\w+)(?::[^=\n]+)? = ", inspect.getsource(kind))}
    elif not shows_fields:
        found |= {field.name: field.name for field in fields(kind)}
    for name, member in vars(kind).items():
        if inspect.isfunction(member):
            found[name] = "abstract " * (name in getattr(kind, "__abstractmethods__", ())) + name + parameters(member)
        elif isinstance(member, bool | int | float | tuple | None):
            found[name] = f"{name} = {member!r}"
        elif isinstance(member, property) or (hasattr(type(member), "__get__") and not shows_fields):
            found[name] = name
    return {name: line for name, line in found.items() if not name.startswith("_")}


def described(name, thing):
    if not inspect.isclass(thing):
        return [name + parameters(thing)]
    base = thing.__base__
    is_ours = base.__module__.startswith("fairmesh") and not issubclass(thing, BaseModel)
    # What comes from a private base class is listed as the class's own.
    inherited = members(base) if is_ours and base.__name__ in PRIVATE_BASES else {}
    is_ours &= not inherited
    heritage = f" extends {base.__name__}" if is_ours else ""
    is_made = name not in HANDED_OUT and not inspect.isabstract(thing)
    is_made &= not issubclass(thing, Exception) or "__init__" in vars(thing)
    return [f"class {name}{parameters(thing) if is_made else ''}{heritage}", *(inherited | members(thing)).values()]


def listed(module):
    """By name, its lines in the page's `text` blocks under that module's heading."""
    section = PAGE.partition(f"\n## `{module}`\n")[2].partition("\n## ")[0]
    text = re.sub(r"\n {8}", " ", "".join(re.findall(r"```text\n(.*?)```", section, re.DOTALL)))
    entries = [[line.strip() for line in entry.splitlines()] for entry in re.findall(r"(?m)^\S.*(?:\n .*)*", text)]
    return {re.match(r"(?:class )?(\w+)", entry[0])[1]: entry for entry in entries}


@pytest.mark.parametrize("module", MODULES)
def test_the_page_lists_exactly_what_is_exported(module):
    assert sorted(listed(module)) == sorted(import_module(module).__all__)


@pytest.mark.parametrize(("module", "name"), [(module, name) for module in MODULES for name in listed(module)])
def test_a_name_is_as_the_page_says(module, name):
    promised, found = listed(module)[name], described(name, getattr(import_module(module), name))
    assert set(promised) <= set(found) if name in PARTLY_PRIVATE else set(promised) == set(found), found


@pytest.mark.parametrize(("function", "options"), [("from_file", FileOptions), ("from_networkx", MeshOptions)])
def test_the_options_are_as_the_page_says(function, options):
    row = re.search(rf"(?m)^\| `{function}` \|(.*)", PAGE)[1]
    assert set(re.findall(r"`(\w+)`", row)) == options.__optional_keys__


def test_the_entry_points_are_as_the_page_says():
    rows = re.findall(r"(?m)^\| `(fairmesh\.\w+)` \| `([\w.]+)`[^|]*\|(.*)", PAGE)
    points = [point for point in distribution("fairmesh").entry_points if point.group != "console_scripts"]
    promised = {(group, name) for group, _, names in rows for name in re.findall(r"`([\w-]+)`", names)}
    assert promised == {(point.group, point.name) for point in points}
    bases = {group: base.rpartition(".") for group, base, _ in rows}
    for point in points:
        module, _, name = bases[point.group]
        assert issubclass(point.load(), getattr(import_module(module), name))


def test_completion_offers_only_public_names():
    assert [name for name in dir(fairmesh) if not name.startswith("__")] == sorted(fairmesh.__all__)


def test_the_manual_and_the_examples_import_only_public_names(checkout):
    pages = [checkout / "README.md", *checkout.glob("docs/**/*.md"), *checkout.glob("examples/**/*.py")]
    for page in pages:
        for module, names in re.findall(r"(?m)^\s*from (fairmesh[\w.]*) import (.*)", page.read_text(encoding="utf-8")):
            assert module in MODULES, page
            assert set(names.split(", ")) <= set(import_module(module).__all__), page
