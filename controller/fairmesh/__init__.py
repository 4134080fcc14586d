"""A testbed controller for cognitive-radio meshes.

The names in `__all__` are public, as docs/api.md lists them. Where they are defined is private, like all else.
"""

from typing import TYPE_CHECKING

from fairmesh._registration import register_with_gymnasium
from fairmesh_agent.common.exports import lazily

register_with_gymnasium()

__all__ = [
    "AllocationProblem",
    "Allocator",
    "Channel",
    "ChannelView",
    "Constraint",
    "Experiment",
    "FairmeshError",
    "FoundLink",
    "FoundMesh",
    "FoundNode",
    "Hints",
    "InputError",
    "LinkView",
    "Mesh",
    "MeshView",
    "ModeFinder",
    "Moment",
    "Offer",
    "Placement",
    "Prices",
    "PricingResult",
    "QueueView",
    "Reader",
    "Result",
    "RouterView",
    "Scheduler",
    "SchedulingProblem",
    "Source",
    "channels",
    "from_file",
    "from_networkx",
    "grid",
    "line",
    "paper_channels",
    "paper_scenario",
    "random_mesh",
]

if TYPE_CHECKING:
    from fairmesh.experiment.experiment import Experiment
    from fairmesh.experiment.moment import Moment
    from fairmesh.experiment.placement import (
        Placement,
        channels,
        from_file,
        from_networkx,
        grid,
        line,
        paper_channels,
        paper_scenario,
        random_mesh,
    )
    from fairmesh.formats.files.source import Source
    from fairmesh.formats.readers import FoundLink, FoundMesh, FoundNode, Hints, Reader
    from fairmesh.interference.mesh import Mesh
    from fairmesh.model.scenario import Channel
    from fairmesh.model.view import ChannelView, LinkView, MeshView, QueueView, RouterView
    from fairmesh.planning.modes import ModeFinder, Offer, Prices, PricingResult
    from fairmesh.planning.policies.allocators import Allocator
    from fairmesh.planning.policies.problem import AllocationProblem, Constraint
    from fairmesh.planning.schedulers.problem import SchedulingProblem
    from fairmesh.planning.schedulers.scheduler import Scheduler
    from fairmesh.results.result import Result
    from fairmesh_agent.common.errors import FairmeshError, InputError
else:
    __getattr__, __dir__ = lazily(
        __name__,
        {
            "fairmesh.experiment.experiment": "Experiment",
            "fairmesh.experiment.placement": (
                "Placement channels from_file from_networkx grid line paper_channels paper_scenario random_mesh"
            ),
            "fairmesh.results.result": "Result",
            "fairmesh.experiment.moment": "Moment",
            "fairmesh.formats.readers": "FoundLink FoundMesh FoundNode Hints Reader",
            "fairmesh.formats.files.source": "Source",
            "fairmesh.interference.mesh": "Mesh",
            "fairmesh.model.scenario": "Channel",
            "fairmesh.model.view": "ChannelView LinkView MeshView QueueView RouterView",
            "fairmesh.planning.policies.allocators": "Allocator",
            "fairmesh.planning.modes": "ModeFinder Offer Prices PricingResult",
            "fairmesh.planning.policies.problem": "AllocationProblem Constraint",
            "fairmesh.planning.schedulers.problem": "SchedulingProblem",
            "fairmesh.planning.schedulers.scheduler": "Scheduler",
            "fairmesh_agent.common.errors": "FairmeshError InputError",
        },
    )
