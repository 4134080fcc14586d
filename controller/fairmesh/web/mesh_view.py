"""One arrangement of the mesh, as the API shows it."""

from functools import cached_property

from fairmesh.figures.layout import MapLayout, lay_out
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.scenario import Scenario
from fairmesh.web import schemas


class MeshView:
    def __init__(self, revision: str, scenario: Scenario) -> None:
        self.revision = revision
        self.scenario = scenario

    @cached_property
    def allowed(self) -> dict[str, frozenset[int]]:
        return {node.id: self.scenario.allowed_channels(node) for node in self.scenario.nodes}

    @cached_property
    def layout(self) -> MapLayout:
        return lay_out(self.scenario)

    @cached_property
    def document(self) -> str:
        scenario, (points, guessed) = self.scenario, self.layout
        nodes = [
            schemas.MeshNode(
                **node.model_dump(include={"id", "label", "gateway", "radios", "weight", "demand_mbps"}),
                x=points[node.id][0],
                y=points[node.id][1],
                placed=node.id not in guessed,
            )
            for node in scenario.nodes
        ]
        ends = sorted({pair for kind in InterferenceModel(scenario).kinds for pair in kind.links})
        return schemas.Mesh(
            revision=self.revision,
            name=scenario.name,
            channels=list(scenario.channels),
            nodes=nodes,
            links=[(nodes[a].id, nodes[b].id) for a, b in ends],
        ).model_dump_json()
