"""Plugins from files and from objects, with no controller process."""

import json

import pytest

from fairmesh.model.policy import Policy
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.allocators import Lmmba, Mba
from fairmesh.planning.policies.loading import load_plugins, with_files, with_plugin
from fairmesh.run.emulation import Emulation
from fairmesh_agent.common.errors import InputError
from planning.small_meshes import listed, near

CHAIN = listed("G-a a-b")
HEAD = "from fairmesh.planning.policies.allocators import Mba\n"


def capped(default_mbps):
    class Capped(Mba):
        cap_mbps: float = default_mbps

        def allocate(self, problem):
            for bandwidth in problem.bandwidth.values():
                problem.require(bandwidth <= self.cap_mbps)
            super().allocate(problem)

    return Capped


def policy_of(plugin, **settings):
    policy, name = with_plugin(Policy(slots=12), plugin)
    return policy.changed({"allocator": name, **settings})


def ideal_mbps(policy):
    return Planner(CHAIN).plan(policy, CHAIN.free_channels()).ideal.bandwidth_mbps


def test_policies_keep_their_own_plugins_of_one_name_apart():
    policies = [policy_of(capped(1)), policy_of(capped(1)(cap_mbps=2)), policy_of(capped(1)(cap_mbps=2), cap_mbps="3")]
    assert [ideal_mbps(policy)["b"] for policy in policies] == near([1, 2, 3])
    with pytest.raises(InputError, match="unknown allocator 'capped'"):
        load_plugins(Policy.model_validate(policies[0].model_dump()))
    assert with_plugin(policies[0], capped(2))[1] == "capped-2"


@pytest.mark.parametrize("clock", ["virtual", "real"])
def test_a_class_that_no_other_process_could_import_runs_on_both_clocks(clock):
    def stop_when_proven(plan):
        if plan["status"] == "optimal" and "b" in plan["bandwidth_mbps"]:
            assert 0.8 < plan["bandwidth_mbps"]["b"] <= 1
            raise KeyboardInterrupt

    emulation = Emulation(CHAIN, policy_of(capped(1)), 60, clock, 1)
    emulation.trace.subscribe(stop_when_proven, "planning.yielded")
    with pytest.raises(KeyboardInterrupt):
        emulation.run()


@pytest.mark.parametrize("links", ["G-a a-b", "G-a G-b a-c a-d", "G-a H-b b-c c-d"])
@pytest.mark.parametrize("cap_mbps", [0.5, 1])
def test_spare_cells_let_no_saturating_router_past_an_allocators_cap(links, cap_mbps):
    policy = policy_of(capped(cap_mbps), slots=48)
    delivered_mbps = Emulation(listed(links, channels=3), policy, 8).run().window.mbps
    assert 0.85 * cap_mbps < min(delivered_mbps.values()) <= max(delivered_mbps.values()) < 1.05 * cap_mbps


def test_an_allocator_that_holds_nobody_back_gets_spare_cells():
    class Mine(Lmmba):
        pass

    mesh = listed("G-a a-b b-c", channels=3)
    assert any(Planner(mesh).plan(policy_of(Mine), mesh.free_channels()).frame.spare)


@pytest.mark.parametrize("command", [["plan"], ["emulate", "--clock=virtual", "--duration=3"]])
def test_commands_take_a_file(fairmesh, checkout, tmp_path, command):
    scenario = tmp_path / "chain.json"
    scenario.write_text(CHAIN.model_dump_json(exclude_defaults=True))
    plugin = ["--plugin", checkout / "examples/plugin/guaranteed_share.py", "--allocator=guaranteed-share"]
    done = fairmesh(*command, scenario, *plugin, "--set=fraction=0.75", "--slots=12", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result.get("delivered_mbps") or result["frame"]["bandwidth_mbps"]) == near({"a": 5.4, "b": 2.7})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "mine.py: No such file"),
        (HEAD + "class Mine(Mba)", "mine.py, line 2"),
        (HEAD + "\n1 / 0", "mine.py, line 3: ZeroDivisionError"),
        ("raise SystemExit(3)", "mine.py, line 1: SystemExit"),
        ("\0", "mine.py"),
        (HEAD, "defines no subclass"),
        (HEAD + "class Lmmba(Mba): pass", "two allocators are called 'lmmba'"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    if text:
        (tmp_path / "mine.py").write_text(text)
    with pytest.raises(InputError, match=message):
        load_plugins(with_files(Policy(), [tmp_path / "mine.py"]))


def test_broken_plugins_do_not_hide_the_rest(fairmesh, tmp_path):
    (tmp_path / "bad.py").write_text("import no_such_module")
    good = "\ufeff" + HEAD + "print('noise')\nclass MyMBA(Mba):\r\n    needed: int\r\n"
    (tmp_path / "good.py").write_text(good)
    done = fairmesh("plugins", "--plugin=bad.py", "--plugin=good.py", "--json", cwd=tmp_path)
    found = {entry["name"]: entry for entry in json.loads(done.stdout)["plugins"]}
    assert "line 1: ModuleNotFoundError" in found["bad.py"]["error"]
    assert found["my-mba"]["settings"]["needed"]["required"]
    assert [name for name in found if found[name]["error"]] == ["bad.py"]
    assert {"lmmba", "exhaustive", "static"} <= set(found)


def test_a_dumped_policy_is_a_change_that_restores_it():
    before = Policy().changed({"mode_finder": "greedy-hops"})
    assert before.changed({"p": 2, "slots": 7}).changed(before.model_dump()) == before
