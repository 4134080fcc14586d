"""The gaps between a link's turns, which are a bit set of the slots of a frame that repeats."""


def gaps_around(turns: int, slot: int, count: int) -> tuple[int, int]:
    """Return how far the slot is from the turn before it and from the one after it, its own aside."""
    others = (turns | turns << count) >> slot + 1 & (1 << count - 1) - 1
    if not others:
        return count, count
    return count - others.bit_length(), (others & -others).bit_length()


def overdue(turns: int, gap: int, count: int) -> int:
    """Return the slots that end a run of `gap` slots with no turn. There are none if no gap is longer than that."""
    empty, run = ~(turns | turns << count), 1
    while run < gap:
        step = min(run, gap - run)
        empty &= empty << step
        run += step
    return empty >> count & (1 << count) - 1


def splitting(turns: int, room: int, gap: int, count: int) -> int:
    """Choose few slots from `room` that split all longer gaps evenly to `gap` slots, or as nearly as they can."""
    if gap == 1:
        return room & ~turns
    # The frame is turned so that it begins and ends with a turn.
    shift, frame = (turns & -turns).bit_length() - 1, (1 << count) - 1
    late = overdue(turns, gap, count)
    late, room = (late | late << count) >> shift & frame, (room | room << count) >> shift & frame
    turns, chosen = turns >> shift | 1 << count, 0
    while late:
        at = (late & -late).bit_length() - 1 - gap
        later = turns >> at + 1
        end = at + (later & -later).bit_length()
        late = late >> end << end
        while (left := end - at) > gap and (free := room >> at + 1 & (1 << left - 1) - 1):
            even = -(-left // -(-left // gap))
            if not (step := (free & (1 << even) - 1).bit_length()) or 2 * step <= even:
                # A slot a little too late does more than one that is far too early.
                beyond = free >> even
                if beyond and (after := even + (beyond & -beyond).bit_length()) and (not step or after <= gap):
                    step = after
            at += step
            chosen |= 1 << at
    chosen <<= shift
    return (chosen | chosen >> count) & frame
