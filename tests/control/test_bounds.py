"""Real controllers are sent every setting and every route, with values at and beyond their bounds."""

import json
import random
from contextlib import contextmanager
from urllib.parse import quote

import pytest

from control.deployment import Deployment, until
from control.rig import chain
from fairmesh.control.operators.client import Operator
from fairmesh.model.policy import Policy
from fairmesh.planning.modes import MODE_FINDERS
from fairmesh.planning.policies.allocators import ALLOCATORS
from fairmesh_agent.common.errors import InputError
from web.api_client import Site, emulating

NEVER_VALID = [None, [1], {"a": [1]}, float("nan"), float("inf"), 10**20, -(10**400), "x" * 5000, "\ud800"]
ODD = [*NEVER_VALID, True, "", "\0", "../%", 0, -1, 0.5, 1e308, 2**63]


def settings():
    """Yield each setting's name and schema, and the changes that bring its plugin into play."""
    models = [(Policy, {})]
    for key, registry in (("allocator", ALLOCATORS), ("mode_finder", MODE_FINDERS)):
        models += [(registry.load(name), {key: name}) for name in registry.names()]
    for model, choice in models:
        if model.__module__.startswith("fairmesh."):
            yield from ((name, schema, choice) for name, schema in model.model_json_schema()["properties"].items())


def at_bounds(schema):
    if "maximum" not in schema:
        return []
    return [schema.get("minimum", 5e-324), schema["maximum"]]


def beyond_bounds(schema):
    if "maximum" not in schema:
        return ["x" * (schema.get("maxLength", 0) + 1), 7]
    return [schema.get("minimum", 1) - 1, schema["maximum"] + 1, "many", *([100.5] * (schema["type"] == "integer"))]


@contextmanager
def undisturbed(testbed):
    seen = {name: len(testbed.log(name)) for name in ("controller", *"012")}
    yield
    assert testbed.controller.poll() is None
    assert all(node["up"] for node in testbed.status()["nodes"])
    for name, start in seen.items():
        for line in testbed.log(name)[start:].splitlines():
            assert not any(word in line for word in ("controller.error", "Traceback", "node.lost")), line
            assert not ("agent.silent" in line and "lease" in line), line


@pytest.fixture
def testbed(start, tmp_path):
    testbed = Deployment(start, tmp_path, "--http=0")
    testbed.site = Site(testbed.log("controller"))
    testbed.operator = Operator(testbed.endpoint, 30, testbed.keys["admin"])
    with undisturbed(testbed):
        yield testbed


@pytest.mark.long
def test_every_policy_setting_at_and_beyond_its_bounds(testbed, fairmesh):
    rng, site, operator = random.Random(1), testbed.site, testbed.operator
    usual = testbed.status()["policy"]
    for name, schema, choice in settings():
        # Only a plugin's own process can judge its settings, which is slower, so those get a sample.
        for value in [*beyond_bounds(schema), *(rng.sample(NEVER_VALID, 2) if choice else NEVER_VALID)]:
            changes = choice | {name: value}
            assert site.ask("POST", "policy", changes).status == 422, changes
            if not choice:
                with pytest.raises(InputError):
                    operator.set_policy(changes)
        assert testbed.status()["policy"] == usual
        for value in at_bounds(schema):
            answer = site.ask("POST", "policy", choice | {name: value})
            # The slot, its guard and the lease also bound one another.
            assert answer.status == 200 or (answer.status == 422 and name in ("slot_us", "guard_us")), (name, answer)
            if answer.status == 200:
                assert site.ask("GET", "plan").status == 200
                operator.set_policy(usual)

    done = fairmesh("policy", "set", "lmmba", "max_slot_us=99999999999999999999", env=testbed.env)
    assert (done.returncode, "the bounds are 100 to 3600000000" in done.stderr) == (2, True)
    assert site.ask("POST", "policy", {"max_slot_us": 99999999999999999999}).status == 422


def requests_to(site, usual):
    """Yield requests for each route in the OpenAPI description, with one value at a time made odd."""
    description = site.get("/openapi.json")
    for path, methods in description["paths"].items():
        for method, operation in methods.items():
            method = method.upper()
            yield method, path.replace("{", "").replace("}", ""), None, False
            for parameter in operation.get("parameters", ()):
                for value in ODD:
                    name, text = parameter["name"], quote(str(value), safe="", errors="surrogatepass")
                    is_query = parameter["in"] == "query"
                    yield (
                        method,
                        f"{path}?{name}={text}" if is_query else path.replace(f"{{{name}}}", text),
                        None,
                        False,
                    )
            if "requestBody" not in operation:
                continue
            for body in ("", "{", "[]", "7", "[" * 5000, '{"a": 1' + "0" * 5000 + "}", b"\xff", {"\ud800": 1}):
                yield method, path, body, body != "" or operation["requestBody"].get("required", False)
            schema = operation["requestBody"]["content"]["application/json"]["schema"]
            if "$ref" in schema:
                fields = description["components"]["schemas"][schema["$ref"].rpartition("/")[2]]["properties"]
            else:
                fields = {"slots": Policy.model_json_schema()["properties"]["slots"]}
            for name, field in fields.items():
                field = field.get("anyOf", [field])[0]
                base = {key: value for key, value in usual.items() if key in fields}
                for value in [*ODD, *at_bounds(field)]:
                    yield method, path, base | {name: value}, value is not None and value in NEVER_VALID
                for value in beyond_bounds(field) if "maximum" in field else ():
                    yield method, path, base | {name: value}, True


def check_routes(site, *usual_bodies):
    statuses = set()
    for usual in usual_bodies:
        for method, path, body, is_bad in requests_to(site, usual):
            status = site.ask(method, path, body).status
            assert (400 if is_bad else 200) <= status < 500, (method, path, ascii(body)[:200])
            assert status != 409, (method, path, ascii(body)[:200])  # the controller tried, and failed
            statuses.add(status)
    return statuses


@pytest.mark.long
def test_every_route_of_a_testbed(testbed):
    assert {200, 404, 422} <= check_routes(testbed.site, {"channel": 1, "x": 0, "y": 0})


@pytest.mark.long
def test_every_route_of_an_emulation(tmp_path):
    with emulating(tmp_path, chain(3).model_dump(mode="json", exclude_none=True), "--guard-us=12000") as site:
        site.state_when(lambda state: state["plan"] and all(node["up"] for node in state["nodes"]))
        assert {200, 201, 404, 422} <= check_routes(site, {"channel": 1, "x": 0, "y": 0})
        state = site.get("state")
        assert site.process.poll() is None
        assert all(node["up"] for node in state["nodes"])
        names = {event["name"] for event in state["events"]}
        assert "node.joined" in names, "the list of events must reach back to the start"
        assert not names & {"controller.error", "node.lost"}


def test_extreme_weights_are_refused_at_the_start_and_by_reload(testbed, fairmesh):
    mesh = json.loads(testbed.scenario.read_text())
    for weight in (1e-9, 1e18):
        mesh["nodes"][1]["weight"] = weight
        testbed.scenario.write_text(json.dumps(mesh))
        for command in (["controller", testbed.scenario, "--bind=127.0.0.1:0", "--no-store"], ["reload"]):
            done = fairmesh(*command, env=testbed.env)
            assert done.returncode == 2
            assert "nodes[1].weight" in done.stderr
            assert "the bounds are 1e-06 to 1e+06" in done.stderr
    mesh["nodes"][1]["weight"] = 1e4
    testbed.scenario.write_text(json.dumps(mesh))
    testbed.operator.reload()
    ideal_mbps = until(lambda: testbed.proven("lmmba"))["ideal_mbps"]
    assert ideal_mbps["1"] / ideal_mbps["2"] == pytest.approx(1e4, rel=1e-3)
