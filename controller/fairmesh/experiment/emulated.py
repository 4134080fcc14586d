"""The back ends on this machine."""

from collections.abc import Callable

from fairmesh.emulation.netns.options import NetnsOptions
from fairmesh.experiment.recipe import Setup
from fairmesh.experiment.result import Result
from fairmesh.run.emulation import Clock, Emulation
from fairmesh.run.testbed import NodeOverrides

CLOCKS: dict[str, Clock] = {"virtual": "virtual", "loopback": "real", "netns": "real"}


def run_emulated(setup: Setup, backend: str, interval_s: float | None, on_progress: Callable[[float], None]) -> Result:
    emulation = Emulation(
        setup.scenario,
        setup.policy,
        setup.duration_s,
        CLOCKS[backend],
        setup.seed,
        setup.run,
        interval_s=interval_s,
        series=True,
        overrides=NodeOverrides(agents=setup.agents),
        netns=NetnsOptions() if backend == "netns" else None,
    )
    for subscriber, sources in setup.subscribers:
        emulation.trace.subscribe(subscriber, *sources)
    emulation.trace.subscribe(lambda record: on_progress(record["t"]), "run.progress")
    for at_s, callback in setup.calls:
        emulation.at(at_s, callback)
    return Result(emulation.run().to_saved())
