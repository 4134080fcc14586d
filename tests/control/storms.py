"""Random faults for a rig that has a store."""

from fairmesh.control.storage.store import Store


def storm(rig):
    rig.loss, rig.late = 0.2, 0.2
    draw = rig.random
    backup = rig.store.copy()
    for step in range(25):
        node = draw.choice(rig.scenario.nodes).id
        match draw.randrange(12):
            case 0:
                rig.deaf ^= {node}
            case 1:
                rig.mute ^= {node}
            case 2:
                rig.boot(node)
            case 3:
                rig.boot(node, name=f"twin {step}")
            case 4:
                rig.taken[node] ^= {draw.choice([1, 2])}
            case 5 | 8:
                rig.store = draw.choice([rig.store, rig.store, backup.copy(), Store()])
                rig.restart_controller(same_clock=draw.random() < 0.8)
            case 6:
                rig.set_policy(slots=draw.choice([3, 4, 6]))
            case 7:
                rig.set_policy(slot_us=draw.choice([15_000, 20_000, 50_000]))
            case _:
                rig.set_policy()
        rig.run(draw.choice([0.03, 0.1, 0.3, 1.5]))
    return rig


def calm(rig):
    """End every fault, and give the mesh time to recover."""
    rig.loss = rig.late = 0
    rig.deaf = rig.mute = set()
    rig.taken.clear()
    rig.stations = {name: station for name, station in rig.stations.items() if name == station.node}
    return rig.run(14)
