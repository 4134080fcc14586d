"""A policy that observes: it shares the air by what each router offers. Here it meets lmmba under on/off traffic."""

import fairmesh as fm


class FollowTraffic(fm.Allocator):
    """Bandwidth in proportion to what each router offers and has queued."""

    idle_share: float = 0.1
    """What an idle router gets beside the busiest one, so that it can start at once."""

    def allocate(self, problem):
        routers = problem.view.routers
        # A backlog counts as a rate that would clear it in two seconds.
        wanted = {name: routers[name].offered_mbps + routers[name].queued_mbit / 2 for name in problem.routers}
        most = max(wanted.values())
        level = problem.variable("level")
        for name, mbps in wanted.items():
            share = max(mbps / most, self.idle_share) if most else 1
            problem.require(problem.bandwidth[name] >= share * level)
        problem.maximize(level)
        problem.run_again(1)


def on_off_mesh():
    """Eight routers around a gateway. Each is busy a fifth of the time, and then wants four times its fair share."""
    experiment = fm.Experiment(fm.grid(3, 3, spacing_m=200, gateways=["n4"]), fm.channels([24, 24], range_m=250))
    experiment.traffic("on_off", 14, mean_on_s=10, mean_off_s=40)
    experiment.set("policy/slots", 40)
    return experiment


def delivered_mbps(result):
    return sum(row["throughput_mbps"] for row in result.nodes) / len({row["t"] for row in result.nodes})


if __name__ == "__main__":
    for name, allocator in {"lmmba": "lmmba", "follow-traffic": FollowTraffic()}.items():
        result = on_off_mesh().run(20, seed=1, attributes={"allocator": allocator})
        print(f"{name:<15}{delivered_mbps(result):6.2f} Mb/s")
