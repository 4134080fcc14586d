"""The planner's tuning constants, with their reasons. Tolerances for rounding errors stay beside their code."""

from typing import NamedTuple


class KeptShares(NamedTuple):
    """The share of the lowest level, and of its own ideal bandwidth, that every router keeps, guard time aside."""

    of_floor: float
    of_ideal: float

    def reaches(self, goal: "KeptShares") -> bool:
        return self.of_floor >= goal.of_floor and self.of_ideal >= goal.of_ideal


# The order of work

# With more routers, a proof is unlikely within the time limit, so frames come first.
LARGE_MESH_ROUTERS = 150
# With fewer, a plan from nothing takes hundredths of a second, and an early one would only cost a rollout.
MIN_ROUTERS_FOR_EARLY_PLANS = 13
# A level is held just below its optimum, or rounding could make the next program infeasible.
HELD_SHARE = 1 - 1e-8
# Where every link has a rate of its own, that can be too close. These are still well within what `optimal` promises.
EASED_SHARES = (1 - 1e-6, 1 - 1e-5)
# A re-plan whose ideal bandwidths are this close to the last has found nothing new: a frame loses as much to rounding.
SAME_IDEAL_TOLERANCE = 0.02

# Programs and modes

# This cost is small beside any objective: it only picks the shortest of equally good routes.
AIRTIME_COST = 0.01
# Favoured and reserved airtime is nearly free, so that solutions stay near it.
FAVOURED_COST_SHARE = 0.02
# Few arcs keep the relaxed program small. Pricing adds the others.
FIRST_ARCS_PER_NODE = 5
# Far tighter than the 0.01 % that `optimal` promises, since an error at one level can grow at the next.
CLOSED_GAP = 2e-7
# A short, roughly packed frame often holds all the modes that the optimum needs.
SEED_SLOTS = 50
SEED_STEPS = 25
# The local search changes this many modes at once; more make each step slower.
MIN_POPULATION = 24
MAX_POPULATION = 64
# In each sweep a pair may weigh this share less than those it evicts, to escape a local optimum.
SWEEP_LOSSES = (0.0, 0.1, 0.0, 0.2, 0.0, 0.5, 0.05, 0.0)
# Lanes with no price fill the gaps, since they may have one after the next solve.
FILLER_WEIGHT = 1e-4
# A sweep's work grows with the square of its lanes, and a dense mesh can price tens of thousands.
MAX_NEW_LANES = 1500
# A sweep that finds fewer modes than this is near its end, and the exact search then gains more for its time.
ENOUGH_SWEPT_MODES = 8
# A mesh of 40 nodes has up to some 30,000 independent sets. Listing them takes a byte for each set and lane.
MAX_INDEPENDENT_SETS = 100_000
MAX_LANES_TO_LIST = 1000
# More of them in a round make the next solve slower.
NEW_SETS_PER_GROUP = 5
# A dive nearly always ends sooner. One that does not needs an integer program's cuts.
MAX_PRICING_NODES = 20
# Listing all modes takes exponential time, so larger meshes are refused.
MAX_EXHAUSTIVE_LANES = 60
MAX_EXHAUSTIVE_STEPS = 600_000

# Packing a frame

# A frame keeps the lowest level first, then an equal share of each ideal, then the mean.
FLOOR_WEIGHT = 200.0
IDEAL_WEIGHT = 30.0
MEAN_WEIGHT = 10.0
# One in this many fractional lanes at a full limit is rounded per solve, which saves solves.
ROUNDING_BATCH = 3
# Rounding a mode down instead costs a solve, and helps soon or never.
MAX_ROUNDING_RETREATS = 8
# The modes in use and the latest others round nearly as well as all, in half the time.
MAX_SPARE_MODES = 200
# A search that needed this many modes for each router shows that channels are scarce.
SCARCE_MODES_PER_ROUTER = 7
# The last cells are by far the hardest to fit, and are given up once this share of the target is safe.
ENOUGH_PACKED = 0.984
# The penalty doubles each time that a lane fails to fit, so that a detour soon pays.
FIRST_CONGESTION_PENALTY = 0.004
MAX_CONGESTION_PENALTY = 0.15
# Noise breaks ties in the ejection search, and is less than any cell weighs.
TIE_NOISE = 0.2
# Cells' weights fade between searches, so that old evictions count less.
WEIGHT_DECAY = 0.9
# A short search must spare the lanes with few cells. In a longer one that bias only slows it.
SHORT_SEARCH_STEPS = 500
# A round of ordering compares every two slots, so long frames skip it.
MAX_SLOTS_TO_ORDER = 500
# More links need more rounds to spread their turns, but a round's work is links times slots squared.
MIN_ORDER_ROUNDS = 6
LINKS_PER_ORDER_ROUND = 25
MAX_ORDER_WORK = 100_000_000
# Ordering ends this close to the cost of perfectly even turns. Further rounds seldom get below 1.4.
EVEN_ENOUGH = 1.55
# Settling links on few channels saves only retunes, and its time grows faster than the mesh.
MAX_ROUTERS_TO_RECOLOUR = 500
# A frame is lengthened until rounding quiet periods to whole slots wastes at most this share.
MAX_QUIET_WASTE = 0.1
# Probes that find no room get slots of their own, which every router pays for. A short frame cannot spare one.
MAX_PROBE_SHARE = 0.02
MIN_SLOTS_TO_PROBE = 25

# Frames for a mesh of ordinary size

# Packing stops here: the worst off are within 2 % of their ideal, and the last cells cost the most time.
GOOD_FRAME = KeptShares(0.981, 0.95)
# The integer program is slow, so only poor frames of small meshes get it.
NEEDS_NO_INTEGER_PROGRAM = KeptShares(0.981, 0.9)
MAX_INTEGER_PROGRAM_ROUTERS = 60
# An early plan costs a rollout. Less will do for a repair.
WORTH_AN_EARLY_PLAN = KeptShares(0.9, 0.8)
WORTH_A_REPAIR = KeptShares(0.6, 0.3)
# Where links are lossy, a few more rounds are worth their delay.
LOSSY_EARLY_ROUNDS = 3
GOOD_LOSSY_EARLY_FRAME = KeptShares(0.96, 0.8)
# Asking for less than everything leaves room for the worst off, and moves few cells.
EARLY_TARGET = KeptShares(0.99, 0.9)
REPAIR_TARGET = KeptShares(0.99, 0.97)
LAST_TARGET = KeptShares(0.985, 0.96)
# A frame this close to the ceiling can stay while the proof runs. Any other is first rounded afresh from modes.
CLOSE_EARLY_FRAME = KeptShares(0.955, 0.8)
# Packing seldom brings a repair so close if it keeps less of the lowest level than this.
WORTH_PACKING = 0.85
# Those modes are sought in so many rounds, until they carry this much. The rest is for rounding to lose.
EARLY_MODE_ROUNDS = 8
EARLY_MODES_TARGET = KeptShares(0.99, 0.85)
# Short ejection searches come first, since they usually suffice.
PACKING_ROUNDS = 3
REPAIR_STEPS = 60
EJECTION_STEPS = 120
LONG_EJECTION_STEPS = 700
# Matching new slots to old ones takes cubic time.
MAX_SLOTS_TO_ALIGN = 1000

# Frames for a large mesh

# Beyond this, the relaxed program alone takes minutes, and gigabytes.
MAX_LANES_TO_PROVE = 60_000
# The table of cells takes 8 bytes for each station and place.
MAX_TABLE_PLACES = 50_000_000
# The rest of the time goes to the higher levels, and early plans take no more than their share.
SHARE_OF_TIME_FOR_FLOOR = 0.8
SHARE_OF_TIME_TO_PUBLISH = 0.2
# This share of the ceiling nearly always fits in the first round. Each later round aims a step higher.
FIRST_AIM = 0.79
# The first aim is lowered, with no packing, while its routing overloads something by this much.
HOPELESS_LOAD = 1.05
FIRST_LEVEL_STEP = 0.03
LAST_LEVEL_STEP = 0.005
# A step is halved after this many failures. The last one is tried for longer the further the ceiling is.
LEVEL_PATIENCE = 3
LAST_PATIENCE_PER_GAP = 200
CLOSE_TO_CEILING = 0.99
# Higher levels rise in small steps, so that no router takes all the spare airtime, until the total stops growing.
LEVEL_GROWTH = 1.12
MIN_SPARE_GAIN = 0.002
MAX_IDLE_SPARE_ROUNDS = 6
CAREFUL_ROUNDS = 2
KEPT_FLOOR = 0.998

# Routing a large mesh

# Arcs and cliques are chosen anew after this many steps, which make one routing.
ROUTING_STEPS = 20
FIRST_ROUTINGS = 8
ROUTINGS_IN_A_ROUND = 4
SHARE_OF_TIME_FOR_ROUTINGS = 0.02
FIRST_ARCS = 8
NEW_ARCS = 3
# Larger steps make the shares swing.
SHARE_STEP = 0.15
SHARE_MOMENTUM = 0.7
# With fewer cliques, traffic drifts to crowded places that have no price. A new one must be loaded this much.
CLIQUES_PER_NODE = 1.5
WORTH_A_CLIQUE = 0.6
# Airtime always has a price, which keeps routes short. A radio's price soars at its limit, and a clique's rises early,
# since cells never pack as tightly as the cliques allow.
IDLE_PRICE = 0.1
FULL_RADIO_PRICE = 0.3
RADIO_SHARPNESS = 30
MULTIPLIER_STEP = 0.03
CLIQUE_PRICE = 0.1
CROWDED_CLIQUE = 0.87
CLIQUE_SHARPNESS = 13
# Whole slots need some room. Where cells did not fit, a radio's limit falls and a clique's price rises.
MAX_RADIO_LOAD = 0.98
RADIO_LOAD_STEP = 0.01
SURCHARGE_STEP = 0.05
SURCHARGE_DECAY = 0.97
# A router above the floor backs off once its routes cost this many times what they do in an idle mesh.
MAX_COST_OVER_IDLE = 20
DEMAND_STEP = 0.02

# The ceiling of a large mesh

MAX_CUTS = 12
# Arcs and cliques are chosen anew after this many steps, which make one tightening.
PRIMAL_DUAL_STEPS = 100
CLIQUE_ROW_SCALE = 0.1
# There is a tightening whenever a level fails, and the rest come after the last level, if there is time.
SHARE_OF_TIME_TO_TIGHTEN = 0.3
MAX_TIGHTENINGS = 60
MAX_TIGHTENINGS_FOR_SUSPECTS = 12
MAX_SUSPECT_SHARE = 0.1
SETTLED_GAP = 0.01
SETTLED_ROUNDS = 4
# Prices that single out a few routers are large, and need long steps to get there.
FIRST_DUAL_WEIGHT = 50.0
DUAL_WEIGHTS = (0.5, 400.0)

# Packing a large mesh

PACKING_STEPS = 300
# A repair takes this share of the steps, and evicts nothing if every router keeps this share of the lowest level.
REPAIR_EFFORT = 0.2
GOOD_REPAIR = 0.9
# Larger batches fall out of the processor's cache, and clash more with themselves.
PLACES_IN_A_BATCH = 240_000
PREFERENCE_KINDS = 101
# A thinner share would take a whole cell for a sliver of traffic.
THINNEST_SHARE = 0.02
# An arc that is this many cells ahead of its share gives one up.
STRAY_CELLS = 1.5
# A cell that fits at once weighs 1,000. A bid tops what it evicts by an amount in this range.
OVERBID = (100, 200)
BID_DECAY = 0.8
# A node whose cheapest place costs more may take an arc that the routing hardly uses, if that saves as much.
STUCK_BID = 1500

# Summed power

# Listing link sets takes about 2 s a million. A mesh of 40 nodes has some 20,000, and one of 60 too many.
MAX_LISTED_SETS = 400_000
# More new sets in a round make the next solve slower.
MAX_NEW_SETS = 60
# Where the sets cannot be listed, each search ends once so many rounds have gained less than its first figure. Its
# second is its share of the time that is left.
SET_ROUNDS_WATCHED = 10
SET_SEARCHES = ((0.1, 0.2), (0.001, 0.5))
# A round's work grows with its starts, their members and the lanes that it tries.
SET_SEARCH_EFFORT = (8, 150, 1200, 400)
# The search for modes tries only the best link sets. To escape a local optimum, a sweep first empties some channels,
# and offers the first of them only a share of the sets.
MAX_PRICED_SETS = 3000
CHANNELS_EMPTIED = (0, 2, 2, 3, 2, 3)
SHARE_OF_SETS_OFFERED = 0.3
# The tree's load grows in steps, and each is a pass over all its lanes.
TREE_LOAD_GROWTH = 1.25
# A tree frame is asked for this much more in each round, and for less once a round gains under half of that.
FIRST_GROWTH = 0.25
GROWTH_DECAY = 0.7
LAST_GROWTH = 0.1
LAST_GROWTH_IF_LARGE = 0.01
# Covering asks for this share first. The last 2 % take most of the time, and a repair moves few cells.
FIRST_COVERING_SHARE = 0.955
GOOD_COVERING = KeptShares(0.975, 0.95)
GOOD_REPAIR_BY_COVERING = KeptShares(0.96, 0.95)
# It ends after so many rounds with no gain, or several times as many while the frame is below the first share.
EARLY_COVERING_PATIENCE = 2
COVERING_PATIENCE = 6
POOR_FRAME_PATIENCE = 3
# A round has two steps for each router, within these bounds, or fewer in a very short frame.
COVERING_STEPS = (40, 2000)
# A step's work grows with its places, and with the members that it may evict from each.
MAX_PLACES_TRIED = 600
MAX_EVICTIONS = 3
# A link's urgency grows each time that no move serves it, and falls to this power after each round.
URGENCY_GROWTH = 1.3
MAX_URGENCY = 1e4
URGENCY_MEMORY = 0.9
# What supply beyond a link's need is worth, beside supply that it lacks.
SURPLUS_WORTH = 0.1

# Round trips

# The search ends once no round trip takes longer: half of the default frame.
ROUND_TRIP_GOAL_SLOTS = 50
# Idle radios shorten gaps to the second figure, with more routers than the first. Every halving doubles the cells to
# verify, send and follow.
SHORTEST_GAPS = ((0, 3), (LARGE_MESH_ROUTERS, 8), (500, 17), (2000, 25))
# On the way there, each route's hops share these numbers of slots, so that long routes are served first.
FILL_LEVELS = (32, 0)
# An outside allocator may hold routers back on purpose. It gets no spare cells that would give one this much more.
MAX_EXCESS = 0.1
# A link that comes into use gets this at once, before it is judged or old cells take the room.
NEW_LINK_GAP = 3
# A link is thin if its mean gap is longer, since a packet can wait out a gap both ways.
THIN_GAP = 16
# A larger mesh has hundreds of slivers, and each detour is a long search.
MAX_SLIVERS = 40
MAX_ROUTERS_TO_MERGE = 500
# What the lowest level keeps of its ideal. Others keep the next shares of their frame bandwidth: for a sliver that
# can only be dropped, and after each round in which no move has helped a router.
KEPT_FOR_ROUND_TRIPS = 0.9705
KEPT_FOR_A_SLIVER = 0.97
KEPT_BY_FAILURES = (1, 1, 0.97, 0.97, 0.94, 0.94, 0.9, 0.9, 0.85, 0.85)
# A router that stays late counts for more and more, which gets the search out of a local optimum.
WEIGHT_GROWTH = 1.5
# Most meshes need no try at all, and one takes about half a millisecond. An early plan cannot wait for many.
ROUND_TRIP_TRIES = 500
HURRIED_TRIES = 15
HURRIED_TIME_LIMIT_S = 1.0
# Framing again helps where a few routers cross thin links, and not in a mesh that is slow throughout.
REFRAMINGS = 5
MAX_LATE_TO_REFRAME = 6
KEPT_BY_REFRAMING = 0.93
# Under summed power a try takes several times as long, and seldom succeeds.
POWER_TRIES = 60
WAITS_TRIED = 3
SLOTS_PRICED = 10
# Evicting a cell that traffic needs costs this besides the gap that it leaves, in slots squared.
NEEDED_CELL_PRICE = 3.0
# A detour is sought among the nearest nodes, past few full links, and must take a share worth another path.
DETOUR_NODES = 60
DETOURS_TRIED = 4
LEAST_DETOUR_SHARE = 0.02
# In slots: what a detour would rather wait than bring in a link, or ask for more cells.
NEW_LINK_WAIT = 2
# A router would rather wait this share longer than split its traffic.
SPLIT_PENALTY = 0.3
# For `max_round_trip_s`, moves that cost no bandwidth come first. Then routers fall together, step by step.
FREE_TRIES_FOR_LIMITS = 120
LIMIT_WEIGHT = 20.0
KEPT_FOR_LIMITS = (0.97, 0.93, 0.88, 0.8, 0.7, 0.6, 0.5, 0.37, 0.25)
LIMIT_PASSES = 4
EVICTIONS_FOR_LIMITS = 3000
# Afterwards routers get back what they can, in steps down to this share of their bandwidth.
REGAINING_TRIES = 150
LEAST_REGAINED = 0.01
# A router's path gets its turns before it gets its traffic, so that their cells can carry that.
HELD_AT_FIRST = 1e-3
