"""Signals, rates and margins in the API, the metrics and the page, on a mesh that is only a table of signals."""

import re

import pytest
from playwright.sync_api import expect

from control.deployment import until
from web.api_client import emulating
from web.test_measured import samples_of
from web.test_page import HOSTILE, POLICY, browser, clipped_headings, opened, rows  # noqa: F401

MESH = {
    "radio": {"noise_dbm": -90, "rates": [{"mbps": 6, "sinr_db": 5}, {"mbps": 54, "sinr_db": 23}]},
    "channels": [{"id": 1, "capacity_mbps": 54}],
    "nodes": [{"id": "gate", "gateway": True}, {"id": "near"}, {"id": HOSTILE}, {"id": "island"}],
    "signals": [
        {"from": "gate", "to": "near", "dbm": -60},
        {"from": "near", "to": "gate", "dbm": -62},
        {"from": "near", "to": HOSTILE, "dbm": -78},
    ],
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with emulating(tmp_path_factory.mktemp("signals"), MESH, *POLICY) as site:
        until(lambda: [link["signal_dbm"] is not None for link in site.get("links")["links"]] == [True, True])
        site.state_when(lambda state: not state["planning"])
        yield site


def test_the_api_and_the_metrics_give_planned_beside_measured(site):
    assert site.get("mesh")["radio"]["margin_db"] == 3
    turns = site.get("plan")["frame"]["turns"]
    assert {turn["mbps"] for turn in turns} == {6, 54}
    cells = sum(len(turn["slots"]) for turn in turns if turn["mbps"] == 54)
    (link,) = (link for link in site.get("links")["links"] if link["a"] == "gate")
    expected = {"planned_signal_dbm": -62, "signal_dbm": -62, "planned_rate_mbps": 54, "sinr_db": 28, "margin_db": 5}
    assert {key: link[key] for key in expected} == expected
    assert link["rates"] == [
        {"channel": 1, "mbps": 54, "cells": cells, "signal_dbm": -62, "sinr_db": 28, "margin_db": 5}
    ]
    value = samples_of(site.get("/metrics"))
    assert {key: value[f"link_{key}", "gate", "near"] for key in expected} == expected
    assert value["link_cells", "gate", "near", "1", "54"] == cells


def test_the_page_lists_the_tightest_link_first_and_shades_the_map(site, browser):  # noqa: F811
    with opened(browser, site.port) as page:
        expect(rows(page, "signals")).to_have_text(
            [re.compile(r"gate - near.62.0.62.028.05.054.*54 Mb/s . \d+ on 1"), re.compile(re.escape(HOSTILE))]
        )
        assert clipped_headings(page) == []
        expect(rows(page, "frame", "gate, radio 0")).to_have_attribute("title", re.compile("with near at 54 Mb/s"))
        rows(page, "bandwidth", "near").click()
        expect(page.locator("#node-facts")).to_contain_text("measured), margin")
        for choice, key in (("Margin", "margin, 5.0 to 7.0 dB"), ("Rate", "rate, 6 to 54 Mb/s"), ("Load", "load, up")):
            page.get_by_label("What the map's links show").select_option(label=choice)
            expect(page.locator("#map-key")).to_contain_text(key)
        assert page.locator("img").count() == 1
