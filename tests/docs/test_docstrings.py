"""The lint for public docstrings finds each kind of omission."""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import NamedTuple

import pytest

from docs.public_api import MODULES, PublicName, public_names, undocumented


@dataclass
class Bare:
    size: int


class BareTuple(NamedTuple):
    size: int


class Partial:
    """A class with one documented and one undocumented member of each kind.

    Args:
        width: The width.

    Attributes:
        listed: An attribute that the class describes.
    """

    listed = 1
    followed = 2
    """An attribute with its own docstring."""
    forgotten = 3

    def __init__(self, width, height): ...

    def grow(self, factor, *limits):
        """Grow.

        Args:
            factor: How much.

        Raises:
            limits: An entry in another section does not count.
        """

    def shrink(self): ...

    @property
    def area(self):
        """The area."""

    @property
    def volume(self): ...

    @cached_property
    def mass(self): ...


def bare(size): ...


@pytest.mark.parametrize("value", [Bare, BareTuple, bare])
def test_a_missing_docstring_and_parameter_are_found(value):
    assert undocumented(PublicName("name", value, [], is_called=True)) == ["name", "name(size)"]


def test_only_the_undocumented_members_are_found():
    members = ["listed", "followed", "forgotten", "grow", "shrink", "area", "volume", "mass"]
    found = undocumented(PublicName("P", Partial, members, is_called=True))
    assert found == ["P.forgotten", "P.grow(limits)", "P.shrink", "P.volume", "P.mass", "P(height)"]


@pytest.mark.parametrize("module", MODULES)
def test_every_exported_name_is_checked(module):
    assert sorted(public.name for public in public_names(module)) == sorted(import_module(module).__all__)
