from fairmesh import ModeFinder, PricingResult


class FirstFit(ModeFinder):
    """Starts with each pair alone, and then packs the dearest pairs together."""

    def initial_modes(self, mesh):
        return [(int(pair),) for pair in mesh.pairs]

    def more_modes(self, mesh, prices):
        def weight(pair):
            return prices.lane_weight[pair // mesh.channel_count]

        mode, spare = [], dict(zip(mesh.node_ids, mesh.radios, strict=True))
        for pair in sorted(map(int, mesh.pairs), key=weight, reverse=True):
            lane, channel = divmod(pair, mesh.channel_count)
            a, b, *_ = mesh.named(pair)
            on_air = [other // mesh.channel_count for other in mode if other % mesh.channel_count == channel]
            if spare[a] and spare[b] and not any(mesh.conflicts(lane) >> other & 1 for other in on_air):
                mode.append(pair)
                spare[a] -= 1
                spare[b] -= 1
        return PricingResult([tuple(sorted(mode))] if sum(map(weight, mode)) > prices.time_price else [])
