"""What was measured, as the API and the metrics give it."""

from typing import Any

from fairmesh.control.operators.status_text import links_worst_first
from fairmesh.web import schemas
from fairmesh.web.mirror import Mirror
from fairmesh.web.views import figures_of


def router_figures(status: dict[str, Any], key: str) -> dict[str, float]:
    """One figure of each router that is measured."""
    return {router: flow[key] for router, flow in status["measured"]["routers"].items() if flow[key] is not None}


def delivered_mbps(mirror: Mirror) -> dict[str, float]:
    """An emulation counts at its medium, so it also knows of the routers that have stopped reporting."""
    if mirror.emulation:
        return mirror.emulation["delivered_mbps"] or {}
    return router_figures(mirror.status, "delivered_mbps")


def comparison_of(planned: dict[str, float], delivered: dict[str, float]) -> schemas.Comparison | None:
    if not (routers := [router for router in planned if router in delivered]):
        return None
    return schemas.Comparison(
        routers=len(routers),
        planned=figures_of([planned[router] for router in routers]),
        delivered=figures_of([delivered[router] for router in routers]),
    )


def links_revision(mirror: Mirror) -> str:
    return mirror.revision(round(1000 * mirror.status["measured"]["at_s"]))


def links_of(mirror: Mirror) -> schemas.Links:
    links = [
        link | {"channels": [{"channel": channel, "delivery": delivery} for channel, delivery in link["channels"]]}
        for link in links_worst_first(mirror.status)
    ]
    return schemas.Links.model_validate({"revision": links_revision(mirror), "links": links})
