"""Every maximal mode: exact, and exponential."""

from typing import ClassVar

from fairmesh.interference.mesh import Mesh, Mode
from fairmesh.planning.modes import ModeFinder
from fairmesh_agent.common.errors import InputError

_MOST_LANES = 60
_MOST_STEPS = 600_000
_COUNT_BITS = 8


class Exhaustive(ModeFinder):
    """All maximal modes. Exact, for small meshes only."""

    complete: ClassVar[bool] = True

    def initial_modes(self, mesh: Mesh) -> list[Mode]:
        if mesh.lane_count > _MOST_LANES:
            raise _too_large(mesh)
        # Modes that use each lane equally often carry the same traffic, so one of them stands for all.
        # The key packs those counts into one number; the value is a mode, and the radios that it leaves.
        modes: dict[int, tuple[Mode, tuple[int, ...]]] = {0: ((), tuple(mesh.port_radios))}
        steps = 0
        for channel in range(mesh.channel_count):
            growing = [(counts, mode, radios, 0) for counts, (mode, radios) in modes.items()]
            for lane, (a, b) in enumerate(mesh.lane_ports):
                if not mesh.lane_channels[lane] >> channel & 1:
                    continue
                steps += len(growing)
                if steps > _MOST_STEPS:
                    raise _too_large(mesh)
                pair, one, rivals = lane * mesh.channel_count + channel, 1 << lane * _COUNT_BITS, mesh.rivals(lane)
                for counts, mode, radios, barred in growing[:]:
                    if radios[a] and radios[b] and not barred >> lane & 1:
                        left = list(radios)
                        left[a] -= 1
                        left[b] -= 1
                        growing.append((counts + one, (*mode, pair), tuple(left), barred | rivals))
            for counts, mode, radios, _ in growing:
                modes.setdefault(counts, (mode, radios))
        ones = [1 << lane * _COUNT_BITS for lane in range(mesh.lane_count)]
        return [
            tuple(sorted(mode)) for counts, (mode, _) in modes.items() if all(counts + n not in modes for n in ones)
        ]


def _too_large(mesh: Mesh) -> InputError:
    pairs = sum(channels.bit_count() for channels in mesh.lane_channels)
    return InputError(
        f"this mesh ({mesh.link_count} links, {pairs} link-channel pairs) has too many modes "
        "for the mode finder 'exhaustive'; choose another with --mode-finder"
    )
