"""Sets of small whole numbers as the bits of an int: the fastest sets that pure Python has."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, count, pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")


def bitset(members: Iterable[int]) -> int:
    bits = 0
    for member in members:
        bits |= 1 << member
    return bits


def members(bits: int) -> Iterator[int]:
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


def lowest(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def from_flags(flags: NDArray[np.bool_]) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def to_flags(bits: int, size: int) -> NDArray[np.bool_]:
    return to_matrix([bits], size).ravel()


def from_matrix(table: NDArray[np.bool_]) -> list[int]:
    """Return one set for each row."""
    packed = np.packbits(table, axis=1, bitorder="little")
    data, width = packed.tobytes(), packed.shape[1]
    return [int.from_bytes(data[start : start + width], "little") for start in range(0, len(data), width)]


def to_matrix(sets: list[int], size: int) -> NDArray[np.bool_]:
    width = (size + 7) // 8
    packed = np.frombuffer(b"".join(bits.to_bytes(width, "little") for bits in sets), np.uint8)
    return np.unpackbits(packed.reshape(len(sets), width), axis=1, count=size, bitorder="little").view(np.bool_)


def sets_by_member(groups: Sequence[Sequence[T]]) -> dict[T, int]:
    """Return the numbers of the groups that each member is in, such as the slots of each cell."""
    number_of: dict[T, int] = defaultdict(count().__next__)
    rows = np.fromiter(map(number_of.__getitem__, chain.from_iterable(groups)), np.intp)
    table = np.zeros((len(number_of), len(groups)), bool)
    table[rows, np.repeat(np.arange(len(groups)), list(map(len, groups)))] = True
    return dict(zip(number_of, from_matrix(table), strict=True)) if number_of else {}


def members_by_group(sets: Mapping[T, int], size: int) -> tuple[tuple[T, ...], ...]:
    """Undo `sets_by_member`. Each group has its members in the mapping's order."""
    groups, rows = to_matrix(list(sets.values()), size).T.nonzero()
    flat = tuple(np.fromiter(sets, object, len(sets))[rows].tolist())
    return tuple(flat[start:end] for start, end in pairwise(groups.searchsorted(np.arange(size + 1)).tolist()))
