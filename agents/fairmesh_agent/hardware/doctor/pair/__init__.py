"""The check between two nodes, which transmits. See docs/how-to/check-a-pair.md.

Each node sends in turn, and measures its own sending. The other only listens and says what it heard, so no message
can choose a channel that the node's own rules do not allow.
"""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")

Steps = Generator[float, None, T]
"""Work that yields the time until which it may sleep. It is resumed sooner if a frame or a message arrives."""
