"""What was measured, as the API and the metrics give it."""

import asyncio
from typing import Any

from fairmesh.control.operators.status_text import links_worst_first
from fairmesh.web import schemas
from fairmesh.web.link_schemas import Links
from fairmesh.web.mirror import Mirror
from fairmesh.web.views import figures_of

_PLANNED = {
    "planned_signal_dbm": "signal_dbm",
    "planned_rate_mbps": "mean_mbps",
    "sinr_db": "sinr_db",
    "margin_db": "margin_db",
}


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


async def prepare_links(mirror: Mirror) -> None:
    """Work out a new plan's margins apart from the loop that serves clients, since a large mesh takes a while."""
    if mirror.plan and mirror.plan.sums_power:
        await asyncio.to_thread(getattr, mirror.plan, "budgets")


def link_figures(mirror: Mirror) -> list[dict[str, Any]]:
    """What was measured of each link, beside its planned signal, rates and margin."""
    budgets = mirror.plan.budgets if mirror.plan else {}
    links = []
    for link in links_worst_first(mirror.status):
        budget = budgets.get((link["a"], link["b"])) or budgets.get((link["b"], link["a"]))
        planned = {key: budget and round(getattr(budget, name), 6) for key, name in _PLANNED.items()}
        rates = [{key: round(x, 6) for key, x in rate._asdict().items()} for rate in (budget.rates if budget else ())]
        links.append(link | planned | {"rates": rates})
    return links


def links_of(mirror: Mirror) -> Links:
    links = [
        link | {"channels": [{"channel": channel, "delivery": delivery} for channel, delivery in link["channels"]]}
        for link in link_figures(mirror)
    ]
    return Links.model_validate({"revision": links_revision(mirror), "links": links})
