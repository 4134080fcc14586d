"""Keys and limits, against a controller process that each test starts on loopback."""

import json
import re
import resource
import socket
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from random import Random

import msgpack
import pytest
import zmq

from control.deployment import Deployment, until
from control.rig import chain
from fairmesh.control.operators.messages import Request
from fairmesh.control.transport.keyring import Keyring
from fairmesh_agent.protocol.codec import encode
from fairmesh_agent.protocol.keys import read_key
from fairmesh_agent.protocol.transport import ControlLink

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.fixture
def mesh(start, tmp_path):
    return Deployment(start, tmp_path)


def altered(path, file_name, **changes):
    copy = path.with_name(file_name)
    copy.touch(0o600)
    copy.write_text(json.dumps(json.loads(path.read_text()) | changes))
    return copy


def dial(mesh, name, role):
    link = ControlLink(mesh.endpoint, read_key(mesh.keys[name], role), watched=False)
    link.socket.sndtimeo = link.socket.rcvtimeo = 30_000
    return closing(link.socket)


def plain_connection(mesh):
    return socket.create_connection(("127.0.0.1", int(mesh.endpoint.rpartition(":")[2])), timeout=30)


def provoke(mesh, act, line):
    """The log has one such line a second, so act until this one has had its turn."""
    known = len(mesh.log("controller"))

    def logged():
        act()
        time.sleep(0.3)
        return line in mesh.log("controller")[known:]

    until(logged)


def assert_undisturbed(mesh):
    until(lambda: mesh.running("lmmba"))
    assert "node.lost" not in mesh.log("controller")
    assert "Traceback" not in mesh.log("controller")


def test_each_wrong_key_is_explained_on_both_sides(mesh, fairmesh, tmp_path):
    other = Keyring(tmp_path / "other")
    foreign = other.folder / other.make(["2"], [])[0].file
    unknown = altered(foreign, "unknown.key", controller_public=mesh.keyring.controller_key().controller_public)
    for name, flag, told, logged in [
        ("unknown", f"--key={unknown}", "refuses the key of node '2'", "127.0.0.1 showed an unknown key"),
        ("foreign", f"--key={foreign}", "the key is for another controller", "a key for another controller"),
        ("keyless", "--node=2", "needs a key", "came without a key"),
    ]:
        agent = mesh.agent(name, flag)
        until(lambda: told in mesh.log(name) and logged in mesh.log("controller"))  # noqa: B023
        agent.terminate()
        assert agent.wait(30) == 0
    for key, exit_code, told in [
        ("", 1, "needs a key"),
        (mesh.keys["1"], 2, "is a node's key"),
        (altered(unknown, "operator.key", role="operator"), 1, "refuses the key"),
    ]:
        done = fairmesh("status", env=mesh.env | {"FAIRMESH_KEY": str(key)})
        assert (done.returncode, told in done.stderr) == (exit_code, True), done.stderr
    assert_undisturbed(mesh)


def test_an_agent_with_a_key_waits_out_a_keyless_controller(start, tmp_path):
    mesh = Deployment(start, tmp_path, keyed=False)
    mesh.agent("keyed", "--key", mesh.keys["2"])
    until(lambda: "runs without keys" in mesh.log("keyed") and "came with a key" in mesh.log("controller"))
    mesh.controller.terminate()
    assert mesh.controller.wait(30) == 0
    mesh.start_controller("--keys", mesh.keyring.folder)
    until(lambda: "agent.let_in" in mesh.log("keyed") and "needs a key" in mesh.log("2"))


def test_revoking_a_key_cuts_an_open_connection_and_a_new_key_works_at_once(mesh, fairmesh):
    assert fairmesh("keys", "revoke", "node", "2", "--keys", mesh.keyring.folder).returncode == 0
    until(lambda: "2" in mesh.status()["plan"]["unreachable"])
    until(lambda: "was revoked" in mesh.log("2") and "the lease has ended" in mesh.log("2"))
    until(lambda: "the revoked key of node '2'" in mesh.log("controller"))
    mesh.agent("renewed", "--key", mesh.keyring.folder / mesh.keyring.add("node", "2").file)
    until(lambda: mesh.running("lmmba"))

    whole = mesh.keyring.list_path.read_text()
    mesh.keyring.list_path.write_text(whole[:50])
    until(lambda: "keys.unreadable" in mesh.log("controller"))
    assert mesh.status()["nodes"][2]["up"]
    mesh.keyring.list_path.write_text(whole)
    with dial(mesh, "admin", "operator") as line:
        line.send(encode(Request(1, "status", {})))
        assert msgpack.unpackb(line.recv())["error"] is None
        mesh.keyring.revoke("operator", "admin")
        until(lambda: "refuses the key" in fairmesh("status", env=mesh.env).stderr)
        with suppress(zmq.Again):
            line.send(encode(Request(2, "status", {})), zmq.NOBLOCK)
        assert not line.poll(300)


def test_a_node_can_neither_pose_as_another_nor_change_the_policy(mesh, fairmesh):
    honest = fairmesh("--key", mesh.keys["2"], "--node=1", "--profile=emulated", program="fairmesh-agent", env=mesh.env)
    assert (honest.returncode, "cannot speak for '1'" in honest.stderr) == (2, True)
    mesh.agent("poser", "--key", altered(mesh.keys["2"], "poser.key", name="1"))
    until(lambda: all(re.search(r"key.*'2'.*'1'", mesh.log(name)) for name in ("poser", "controller")))
    promoted = altered(mesh.keys["2"], "promoted.key", role="operator")
    swap = fairmesh("policy", "set", "mba", "--key", promoted, env=mesh.env)
    assert (swap.returncode != 0, "operator" in swap.stderr) == (True, True), swap.stderr
    assert_undisturbed(mesh)


def test_garbage_oversized_messages_and_floods_are_counted_and_do_no_harm(mesh):
    def send(*frames):
        with dial(mesh, "admin", "operator") as line:
            line.send(encode(Request(0, "ping", {})))
            line.recv()
            line.send_multipart(frames)
            line.poll(200)

    def send_no_zeromq():
        with plain_connection(mesh) as stream:
            stream.sendall(b"GET / HTTP/1.1\r\n\r\n")

    began_s = time.monotonic()
    provoke(mesh, lambda: send(b"\xc1garbage"), "not msgpack")
    provoke(mesh, lambda: send(bytes(100_000)), "100000 bytes is over the limit")
    provoke(mesh, lambda: send(bytes(1_000_000)), "was cut off, for a message over")
    provoke(mesh, lambda: send(*[b"part"] * 5000), "several frames")
    provoke(mesh, send_no_zeromq, "speaks no ZeroMQ")
    with dial(mesh, "2", "node") as line:
        line.send(msgpack.packb({"v": 99}))
        assert "protocol version 99" in msgpack.unpackb(line.recv())["reason"]
        random, before = Random(1), mesh.status()["refused_messages"]
        for _ in range(2000):
            line.send(random.randbytes(40))
        until(lambda: mesh.status()["refused_messages"] >= before + 2000)
    with dial(mesh, "admin", "operator") as line:
        ping = encode(Request(0, "ping", {}))
        provoke(mesh, lambda: [line.send(ping) for _ in range(1000)], "'admin' sends more than 200 messages a second")
    assert mesh.log("controller").count("message.refused") <= time.monotonic() - began_s + 1
    assert_undisturbed(mesh)


@linux_only
def test_a_stopped_reader_an_endless_message_and_idle_connections_stay_bounded(start, tmp_path):
    mesh = Deployment(start, tmp_path, keyed=False)
    process = Path(f"/proc/{mesh.controller.pid}")

    def resident_mb():
        return int((process / "statm").read_text().split()[1]) * resource.getpagesize() / 1e6

    before_mb = resident_mb()
    with closing(zmq.Context.instance().socket(zmq.DEALER)) as reader:
        reader.linger, reader.rcvhwm, reader.rcvbuf = 0, 1, 1024
        reader.connect(mesh.endpoint)
        asked, answered = 1000, 0
        for number in range(asked):
            reader.send(encode(Request(number, "status", {})))
            time.sleep(0.005)
        assert_undisturbed(mesh)
        while reader.poll(1000):
            answered += bool(reader.recv())
        assert 0 < answered < asked  # the rest were dropped, not kept

    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x00NULL" + bytes(48)
    ready = b"\x04\x1c\x05READY\x0bSocket-Type\x00\x00\x00\x06DEALER"
    with plain_connection(mesh) as stream, pytest.raises(ConnectionError):
        stream.sendall(greeting + ready)
        # Frames that come before the controller's own READY has left would only break the handshake.
        heard = b""
        while b"READY" not in heard:
            heard += stream.recv(1000) or pytest.fail("the controller hung up during the handshake")
        for _ in range(3000):
            stream.sendall(b"\x03" + (60_000).to_bytes(8) + bytes(60_000))  # a frame, with more to come
            time.sleep(0.01)
    until(lambda: "bytes of one message" in mesh.log("controller"))

    with ExitStack() as stack:
        idle = [stack.enter_context(plain_connection(mesh)) for _ in range(400)]
        with suppress(ConnectionError):
            while idle[0].recv(100):
                pass
        assert_undisturbed(mesh)
        until(lambda: len(list((process / "fd").iterdir())) < 600)
    assert resident_mb() < before_mb + 30


def test_a_file_limit_that_is_too_low_is_named(fairmesh, tmp_path):
    def lower_limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 200))

    scenario = tmp_path / "chain.json"
    scenario.write_text(chain(50).model_dump_json(exclude_none=True))
    done = fairmesh("controller", scenario, "--bind=127.0.0.1:0", "--no-store", preexec_fn=lower_limit)
    assert (done.returncode, "the hard limit is 200" in done.stderr) == (1, True), done.stderr


def test_a_controller_of_another_version_is_named_by_agent_and_operator(start, tmp_path):
    with closing(zmq.Context.instance().socket(zmq.ROUTER)) as future, (tmp_path / "log").open("a") as log:
        future.linger = 0
        env = {"FAIRMESH_CONTROLLER": f"127.0.0.1:{future.bind_to_random_port('tcp://127.0.0.1')}"}
        start("fairmesh-agent", "--node=0", "--profile=emulated", env=env, stderr=log)
        start("fairmesh", "status", env=env, stderr=log)

        def both_have_named_it():
            while future.poll(0):
                future.send_multipart([future.recv_multipart()[0], msgpack.packb({"v": 99})])
            named = [line for line in Path(log.name).read_text().splitlines() if "protocol version 99" in line]
            return {line.startswith("error:") for line in named} == {True, False}

        until(both_have_named_it)
