"""One run of a script's experiment, as every back end takes it, and how an emulation carries it out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from fairmesh.emulation.netns.options import NetnsOptions
from fairmesh.model.policy import LocalPlugins, Policy
from fairmesh.model.scenario import Event, Scenario
from fairmesh.results.result import RunReport
from fairmesh.results.trace import Subscriber
from fairmesh.run.emulation import Clock, Emulation
from fairmesh.run.testbed import NodeOverrides
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.settings import AgentSettings

CLOCKS: dict[str, Clock] = {"virtual": "virtual", "loopback": "real", "netns": "real"}


Call = tuple[float, Callable[[], object]]


class Running(Protocol):
    """What a script's callbacks can do to their run. A method raises InputError for what its back end cannot do."""

    @property
    def now_s(self) -> float: ...
    def at(self, at_s: float, callback: Callable[[], object]) -> None: ...
    def add_event(self, event: Event, plugins: LocalPlugins) -> None: ...
    def subscribe(self, subscriber: Subscriber, sources: tuple[str, ...]) -> None: ...


@dataclass(frozen=True)
class RunRequest:
    scenario: Scenario
    policy: Policy
    policy_changes: Mapping[str, Any]
    """The parts of the policy that the script chose. A live testbed keeps its own for the rest."""
    duration_s: float
    seed: int
    run: int
    agents: Mapping[str, AgentSettings]
    calls: tuple[Call, ...]
    subscribers: tuple[tuple[Subscriber, tuple[str, ...]], ...]
    air: Scenario | None = None
    """What the emulated air follows, while the controller knows only `scenario`."""
    on_start: Callable[[Running], object] = lambda running: None
    """Is called before any callback."""


def check_backend(backend: str, has_air: bool) -> None:
    if backend not in CLOCKS and ":" not in str(backend):
        raise InputError(f"the backend is virtual, loopback, netns or an endpoint such as HOST:PORT, not {backend!r}")
    if backend not in CLOCKS and has_air:
        raise InputError("air() is for an emulation; a live testbed has its own air")


def run_emulated(
    request: RunRequest, backend: str, interval_s: float | None, on_progress: Callable[[float], None]
) -> RunReport:
    emulation = Emulation(
        request.scenario,
        request.policy,
        request.duration_s,
        CLOCKS[backend],
        request.seed,
        request.run,
        interval_s=interval_s,
        series=True,
        overrides=NodeOverrides(agents=request.agents),
        netns=NetnsOptions() if backend == "netns" else None,
        air_scenario=request.air,
    )
    for subscriber, sources in request.subscribers:
        emulation.trace.subscribe(subscriber, *sources)
    emulation.trace.subscribe(lambda record: on_progress(record["t"]), "run.progress")
    for at_s, callback in request.calls:
        emulation.at(at_s, callback)
    request.on_start(emulation)
    return emulation.run()
