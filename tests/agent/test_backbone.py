import select
import socket
from contextlib import closing
from types import SimpleNamespace

from fairmesh_agent.dataplane.backbone import BackboneSocket
from fairmesh_agent.protocol.messages import Backbone


def udp():
    end = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    end.bind(("127.0.0.1", 0))
    end.settimeout(30)
    return end


def test_a_gateway_talks_only_to_listed_ones_and_follows_a_move():
    with closing(BackboneSocket()) as backbone, udp() as listed, udp() as stranger:
        descriptor = backbone.fileno()
        for _ in range(2):
            with udp() as probe:
                local = probe.getsockname()
            backbone.follow(
                SimpleNamespace(address=1, backbone=(Backbone(1, *local), Backbone(2, *listed.getsockname())))
            )
            backbone.follow(None)
            backbone.send(3, b"to no gateway")
            backbone.send(2, b"out")
            assert listed.recvfrom(100) == (b"out", local)
            stranger.sendto(b"unlisted", local)
            listed.sendto(b"in", local)
            while not (datagrams := backbone.read()):
                assert select.select([descriptor], [], [], 30)[0]
            assert datagrams == [b"in"]
