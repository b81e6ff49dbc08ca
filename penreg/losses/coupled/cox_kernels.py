"""Cox's partial likelihood in O(n), with ties, strata and delayed entry.

Each factor of the partial likelihood is a *slot*. Slots run from the latest
time to the earliest, and an empty one closes each stratum. Everything follows
from one linear map, from rows to sums over each slot's risk set, and its
transpose.

Risks are taken relative to a *level*, to keep them in range. Usually one level
serves all slots. Where the predictor spans hundreds, as beside an outlier, each
slot has its own, and running sums are rescaled from one slot to the next.
"""

import math

from penreg._compile import entry, kernel, loop_kernel, strict_kernel
from penreg._typing import Array
from penreg.losses.data import CURVATURE, EXTRA, OFFSET, RESPONSE, RISK, SCRATCH, WEIGHT, LossData
from penreg.losses.elementary import exp, log

# Rows of `LossData.links`: a row's first slot at risk and its first one past
# that, and for each slot the first slot of the same time.
ENTER, LEAVE, HEAD = range(3)
# Rows of `LossData.slots`. EVENTS is 0 in the slot that closes a stratum.
# FRACTION is the share of tied events that Efron's rule has removed. CARRY is
# the factor on the last slot's sum. It is a pair of rows, like CURVATURE.
EVENTS, FRACTION, SUMS, FINE, TIES, LEVEL = range(6)
# With competing risks, a row lingers in later slots with its EXTRA times their UNCENSORED.
SHARPNESS, CARRY, UNCENSORED, SLOT_ROWS = 6, 7, 9, 10
TINY = 1e-150
_STEEP = 200.0
# With delayed entry, a sum this far below an earlier one has lost its digits.
_CANCELLED = 1e-20


@loop_kernel
def _splitter(values: Array) -> float:
    """Return c such that all sums of the coarse parts `(value + c) - c` are exact.

    Delayed entry subtracts what was added. Summing coarse and fine parts apart
    keeps small risks from being lost beside large ones that have left.
    """
    total = 0.0
    for i in range(len(values)):
        total += abs(values[i])
    return 4.0 * total


@kernel
def _add_lingering(loss: LossData, values: Array) -> None:
    """Add to each slot's sum the rows that failed of another cause before its time."""
    slots, enter, running = loss.slots, loss.links[ENTER], 0.0
    for s in range(slots.shape[1]):
        slots[FINE, s] = 0.0
    for i in range(len(values)):
        slots[FINE, enter[i]] += values[i] * loss.rows[EXTRA, i]
    for s in range(slots.shape[1] - 1, -1, -1):
        slots[SUMS, s] += slots[UNCENSORED, s] * running
        running = slots[FINE, s] + (running if slots[EVENTS, s] else 0.0)


@kernel
def _sum_later_slots(slots: Array) -> None:
    """Set FINE to what a row that enters at each slot meets while it lingers."""
    running = 0.0
    for s in range(slots.shape[1]):
        slots[FINE, s] = running
        running = running + slots[UNCENSORED, s] * slots[SUMS, s] if slots[EVENTS, s] else 0.0


@strict_kernel
def sum_over_risk_sets(loss: LossData, values: Array, keep: int) -> None:
    """Sum `values` over each slot's risk set, into the slots' SUMS row."""
    enter, leave, settings, slots = (
        loss.links[ENTER],
        loss.links[LEAVE],
        loss.settings[0],
        loss.slots,
    )
    sums, fine, ties, carry = slots[SUMS], slots[FINE], slots[TIES], slots[CARRY + keep]
    for s in range(len(sums)):
        sums[s] = 0.0
    running = rest = 0.0
    if settings.delayed:
        splitter = _splitter(values)
        for s in range(len(sums)):
            fine[s] = 0.0
        for i in range(len(values)):
            coarse = (values[i] + splitter) - splitter
            sums[enter[i]] += coarse
            sums[leave[i]] -= coarse
            fine[enter[i]] += values[i] - coarse
            fine[leave[i]] -= values[i] - coarse
        for s in range(len(sums)):
            running = running + sums[s] if carry[s] else 0.0
            rest = rest + fine[s] if carry[s] else 0.0
            sums[s] = running + rest
    else:
        for i in range(len(values)):
            sums[enter[i]] += values[i]
        for s in range(len(sums)):
            sums[s] = running = running * carry[s] + sums[s] if carry[s] else 0.0
    if settings.tied:
        head, fraction, died = loss.links[HEAD], slots[FRACTION], loss.rows[RESPONSE]
        for s in range(len(sums)):
            ties[s] = 0.0
        for i in range(len(values)):
            ties[enter[i]] += values[i] * died[i]
        for s in range(len(sums)):
            sums[s] -= fraction[s] * ties[head[s]]
    if settings.competing:
        _add_lingering(loss, values)


@strict_kernel
def sum_while_at_risk(loss: LossData, out: Array, keep: int) -> None:
    """Sum the slots' SUMS row over the slots at which each row is at risk."""
    enter, leave, settings, slots = (
        loss.links[ENTER],
        loss.links[LEAVE],
        loss.settings[0],
        loss.slots,
    )
    sums, fine, ties, carry = slots[SUMS], slots[FINE], slots[TIES], slots[CARRY + keep]
    if settings.tied:
        head, fraction = loss.links[HEAD], slots[FRACTION]
        for s in range(len(sums)):
            ties[s] = 0.0
            ties[head[s]] += fraction[s] * sums[s]
    if settings.competing:
        _sum_later_slots(slots)
    running = rest = 0.0
    if settings.delayed:
        splitter = _splitter(sums)
        for s in range(len(sums) - 1, -1, -1):
            coarse = (sums[s] + splitter) - splitter
            fine[s] = rest = rest + (sums[s] - coarse) if carry[s] else 0.0
            sums[s] = running = running + coarse if carry[s] else 0.0
        for i in range(len(out)):
            out[i] = (sums[enter[i]] - sums[leave[i]]) + (fine[enter[i]] - fine[leave[i]])
    else:
        for s in range(len(sums) - 1, -1, -1):
            sums[s] = running + sums[s] if carry[s] else 0.0
            running = sums[s] * carry[s]
        for i in range(len(out)):
            out[i] = sums[enter[i]]
    if settings.tied:
        died = loss.rows[RESPONSE]
        for i in range(len(out)):
            out[i] -= ties[enter[i]] * died[i]
    for i in range(len(out) if settings.competing else 0):
        out[i] += loss.rows[EXTRA, i] * fine[enter[i]]


@loop_kernel
def _set_levels(loss: LossData, eta: Array, relative: Array, keep: int) -> None:
    """Set the slots' levels and carries, and each row's predictor relative to its level."""
    enter, offset = loss.links[ENTER], loss.rows[OFFSET]
    events, level, carry = loss.slots[EVENTS], loss.slots[LEVEL], loss.slots[CARRY + keep]
    top, steep = eta[0] + offset[0], 0
    for i in range(len(eta)):
        relative[i] = eta[i] + offset[i] - top
        steep += abs(relative[i]) > 0.5 * _STEEP
    for s in range(len(level)):
        carry[s] = 1.0 if events[s] else 0.0
        if keep:
            level[s] = top
    if not steep or loss.settings[0].delayed or loss.settings[0].competing:
        return
    for s in range(len(level)):
        level[s] = -math.inf
    for i in range(len(eta)):
        if eta[i] + offset[i] > level[enter[i]]:
            level[enter[i]] = eta[i] + offset[i]
    last = -math.inf
    for s in range(len(level)):
        level[s] = level[s] if level[s] > last else last
        carry[s] *= exp(last - level[s]) if last > -math.inf else 1.0
        last = level[s] if events[s] else -math.inf
    for i in range(len(eta)):
        relative[i] = eta[i] + offset[i] - level[enter[i]]


@entry
def partial_likelihood(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """Return minus the mean log partial likelihood; infinity where it cannot be computed."""
    weight, died, events = loss.rows[WEIGHT], loss.rows[RESPONSE], loss.slots[EVENTS]
    risk, expected = loss.rows[RISK + keep], loss.rows[CURVATURE + keep]
    sums, sharpness = loss.slots[SUMS], loss.slots[SHARPNESS]
    _set_levels(loss, eta, score, keep)
    total = 0.0
    for i in range(len(eta)):
        risk[i] = weight[i] * exp(score[i])
        total -= weight[i] * died[i] * score[i]
    sum_over_risk_sets(loss, risk, keep)
    if loss.settings[0].delayed:
        peak = 0.0
        for s in range(len(sums)):
            peak = (sums[s] if sums[s] > peak else peak) if events[s] else 0.0
            if events[s] and not (_CANCELLED * peak + TINY < sums[s] < 1.0 / TINY):
                total = math.inf
    for s in range(len(sums) if loss.settings[0].competing else 0):
        if events[s] and not TINY < sums[s] < 1.0 / TINY:
            total = math.inf
    for s in range(len(sums)):
        at_risk = sums[s] if sums[s] > TINY else TINY
        total += events[s] * log(at_risk)
        sums[s] = events[s] / at_risk
        if keep:
            sharpness[s] = sums[s] / at_risk
    sum_while_at_risk(loss, expected, keep)
    for i in range(len(eta)):
        expected[i] *= risk[i]
        score[i] = expected[i] - weight[i] * died[i]
    return total


@entry
def apply_hessian(loss: LossData, columns: Array, out: Array) -> None:
    """Multiply each row of `columns` by the held Hessian in the linear predictor."""
    risk, expected, scratch = loss.rows[RISK + 1], loss.rows[CURVATURE + 1], loss.rows[SCRATCH]
    sums, sharpness = loss.slots[SUMS], loss.slots[SHARPNESS]
    for j in range(len(columns)):
        for i in range(len(risk)):
            scratch[i] = risk[i] * columns[j, i]
        sum_over_risk_sets(loss, scratch, 1)
        for s in range(len(sums)):
            sums[s] *= sharpness[s]
        sum_while_at_risk(loss, scratch, 1)
        for i in range(len(risk)):
            out[j, i] = expected[i] * columns[j, i] - risk[i] * scratch[i]


@kernel
def _below(tree: Array, rank: int) -> float:
    """Return the weight of the lower ranks in a Fenwick tree, and half that of this one."""
    total = 0.0
    for node in (rank, rank + 1):
        while node > 0:
            total += 0.5 * tree[node]
            node -= node & -node
    return total


@kernel
def _put(tree: Array, rank: int, weight: float) -> None:
    node = rank + 1
    while node < len(tree):
        tree[node] += weight
        node += node & -node


@entry
def count_pairs(steps: Array, ranks: Array, weights: Array, trees: Array, own: Array) -> None:
    """Add up in `own` the weight of each row's concordant partners, and of all its partners.

    A step holds a row in its low 32 bits, and an action in the next two. Action 0 takes the row
    from the risk set, 2 compares an event with that set, and the others add the row. The trees
    hold the risk set and the events so far.
    """
    at_risk = died = 0.0
    for step in steps:
        i, action = step & 0xFFFFFFFF, (step >> 32) & 3
        if action == 2:
            own[0, i] += _below(trees[0], ranks[i])
            own[1, i] += at_risk
            died += weights[i]
            _put(trees[1], ranks[i], weights[i])
        else:
            sign = 1.0 if action else -1.0
            own[0, i] -= sign * (died - _below(trees[1], ranks[i]))
            own[1, i] -= sign * died
            at_risk += sign * weights[i]
            _put(trees[0], ranks[i], sign * weights[i])
