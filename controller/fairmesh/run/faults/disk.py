"""A disk under the real store, which can be slow, fail, and lose what was not synced."""

from collections import Counter
from collections.abc import Callable
from random import Random

from fairmesh.control.storage.records import Save
from fairmesh.control.storage.store import Store, StoreError
from fairmesh.emulation.clocks import Timeline
from fairmesh_agent.common.errors import FairmeshError


class Disk:
    """`reach` is told each moment at which the controller may be killed, and returns whether it was."""

    def __init__(
        self, timeline: Timeline, random: Random, lease_s: float, counts: Counter[str], reach: Callable[[str], bool]
    ) -> None:
        self.write_s = 0.0
        """How long each write takes that begins now."""
        self.fails = False
        self.is_behind = False
        """Whether a slow or failed write may have kept something of the running controller's from the store."""
        self._timeline, self._random, self._lease_s, self._counts = timeline, random, lease_s, counts
        self._reach = reach
        self._open: Save | None = None
        self._synced = Save(None, None, ())

    def mend(self) -> None:
        self.write_s, self.fails = 0.0, False

    def write(self, store: Store, save: Save, done: Callable[[FairmeshError | None], None]) -> None:
        self._open = save
        self.is_behind |= self.fails or self.write_s > 0
        if self._is_killed("before_write", save):
            return
        if self.write_s:
            self._counts["writes_slow"] += 1
            self._counts["writes_longer_than_a_lease"] += self.write_s > self._lease_s
            now_s = self._timeline.now_s
            self._timeline.at(now_s + self._random.random() * self.write_s, self._is_killed, "during_write", save)
            self._timeline.at(now_s + self.write_s, self._finish, store, save, self.fails, done)
        elif not self._is_killed("during_write", save):
            self._finish(store, save, self.fails, done)

    def note_synced(self, store: Store) -> None:
        self._synced = Save(*store.load(), ())

    def abandon_write(self, store: Store, moment: str) -> None:
        """The controller has died. A write that it had begun is in the store whole, or not at all."""
        if self._open and moment != "before_write" and not self.fails and self._random.random() < 0.5:
            self._commit(store, self._open)
        self._open, self.is_behind = None, False

    def after_power_cut(self) -> Store:
        """Return a store with only what was synced."""
        store = Store()
        store.save(*self._synced)
        return store

    def _finish(self, store: Store, save: Save, fails: bool, done: Callable[[FairmeshError | None], None]) -> None:
        if save is not self._open:
            return
        if fails:
            self._counts["writes_failed"] += 1
            self._open = None
            done(StoreError("the disk has failed"))
            return
        self._commit(store, save)
        if not self._is_killed("after_write", save):
            self._open, failed_before = None, self._counts["writes_failed"]
            done(None)
            self.is_behind &= self._open is not None or self._counts["writes_failed"] > failed_before

    def _commit(self, store: Store, save: Save) -> None:
        store.save(*save)
        if save.durable:
            self.note_synced(store)

    def _is_killed(self, moment: str, save: Save) -> bool:
        # Nothing that is sent depends on the history.
        return save is self._open and bool(save.state or save.plan) and self._reach(moment)
