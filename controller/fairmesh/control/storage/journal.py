"""When the controller writes to its store, and what it does when that fails."""

import math
from collections import deque
from collections.abc import Iterable

from fairmesh.control.actions import ControllerEvent, MessageRefused, PlanActive, StoreFailed, StoreRecovered
from fairmesh.control.storage.records import HistoryEntry, Save, StoredPlan, StoredState
from fairmesh.model.policy import Policy
from fairmesh_agent.common.errors import FairmeshError

_BATCH_S = 0.2
_RETRY_S = 5.0
_REFUSAL_GAP_S = 60.0  # so that a babbling peer cannot push all else out of the history
_REPEAT_GAP_S = 60.0  # nor a policy that plans every frame
_MAX_WAITING_EVENTS = 5000
_MAX_CHARS = 500


class Journal:
    """Decides what to store and when: state and plans at once, events in batches, and a failed write again later.

    One `Save` is open at a time. `take` opens it, and `finished` closes it.
    """

    def __init__(self, has_store: bool, saved: StoredState | None) -> None:
        self.error: str | None = None
        self._has_store = has_store
        self._due_s = math.inf
        self._state = self._saved = saved
        self._plan: StoredPlan | None = None
        self._events: deque[HistoryEntry] = deque(maxlen=_MAX_WAITING_EVENTS)
        self._open: Save | None = None
        """What is being written, with its events on the controller's clock."""
        self._refusal_noted_s = self._plan_noted_s = -math.inf

    @property
    def next_deadline_s(self) -> float:
        return math.inf if self._open or not self._has_store else self._due_s

    @property
    def stored_lease_s(self) -> float:
        return self._saved.lease_s if self._saved else 0.0

    @property
    def holds_policy(self) -> bool:
        """Whether the newest policy would survive a power cut, or there is no store that could keep it."""
        is_writing = self._open is not None and self._open.durable
        return not self._has_store or (not is_writing and _policies(self._saved) == _policies(self._state))

    @property
    def has_given_up(self) -> bool:
        """Whether the last write failed, and the next try is not under way."""
        return self.error is not None and self._open is None

    def note(self, events: Iterable[ControllerEvent], now_s: float) -> None:
        for event in events if self._has_store else ():
            if isinstance(event, MessageRefused):
                if now_s < self._refusal_noted_s + _REFUSAL_GAP_S:
                    continue
                self._refusal_noted_s = now_s
            elif isinstance(event, PlanActive):
                if event.is_repeat and now_s < self._plan_noted_s + _REPEAT_GAP_S:
                    continue
                self._plan_noted_s = now_s
            details = {key: v[:_MAX_CHARS] if isinstance(v, str) else v for key, v in event.details().items()}
            self._events.append(HistoryEntry(now_s, event.level, event.name, details))
            if not self.error:
                self._due_s = min(self._due_s, now_s + _BATCH_S)

    def keep(self, state: StoredState, plan: StoredPlan | None, now_s: float) -> None:
        if plan or state != self._state:
            self._due_s = min(self._due_s, now_s)
        self._state, self._plan = state, plan or self._plan

    def take(self, now_s: float, early: bool = False) -> list[Save]:
        """The write that is due, if any. With `early`, all that is waiting counts as due."""
        if self._open or not self._has_store or (now_s < self._due_s and not early):
            return []
        state = self._state if self._state != self._saved else None
        # Safety rests on the length of the lease, and an operator is promised that a new policy stays.
        durable = state is not None and (
            state.lease_s > self.stored_lease_s or _policies(state) != _policies(self._saved)
        )
        save = self._open = Save(state, self._plan, list(self._events), durable)
        self._plan, self._due_s = None, math.inf
        self._events.clear()
        return [save._replace(events=[entry._replace(time_s=entry.time_s - now_s) for entry in save.events])]

    def finished(self, error: FairmeshError | None, now_s: float) -> list[ControllerEvent]:
        """Close the open write. Returns an event if the store has just failed or recovered."""
        assert self._open, "nothing was being written"
        save, self._open, had_failed = self._open, None, self.error is not None
        if error is None:
            self._saved, self.error = save.state or self._saved, None
            return [StoreRecovered()] if had_failed else []
        self._plan = self._plan or save.plan
        self._events = deque([*save.events, *self._events], maxlen=_MAX_WAITING_EVENTS)
        self.error, self._due_s = str(error), now_s + _RETRY_S
        return [] if had_failed else [StoreFailed(self.error)]


def _policies(state: StoredState | None) -> tuple[Policy | None, ...]:
    return (state.policy, state.earlier_policy, state.flags) if state else ()
