"""A mesh, a primary user, a policy swap and a trace callback.

python examples/first_experiment.py [--backend virtual | loopback | HOST:PORT] [--set 'nodes/*/radios=3']
"""

import fairmesh as fm

experiment = fm.Experiment(fm.grid(2, 3, spacing_m=200), fm.channels([54, 36, 11]), allocator="mmba")
experiment.primary_user(400, 100, channel=1, active_s=[(0.7, 1.5)])
experiment.at(3).swap_policy("proportional")
experiment.set("policy/slots", 40)


@experiment.on("plan.active")
def show(plan):
    print(f"{plan['t']:5.2f} s  {plan['allocator']}: {plan['total_mbps']:.1f} Mb/s, at least {plan['min_mbps']:.1f}")


print(experiment.main(duration_s=8, seed=1))
