"""Cox's partial likelihood in O(n), with ties, strata and delayed entry.

Each factor of the partial likelihood is a *slot*. Slots run from the latest
time to the earliest, and an empty one closes each stratum. Everything follows
from one linear map, from rows to sums over each slot's risk set, and its
transpose.
"""

from penreg._compile import entry, kernel
from penreg._typing import Array
from penreg.losses.data import CURVATURE, OFFSET, RESPONSE, RISK, SCRATCH, WEIGHT, LossData
from penreg.losses.elementary import exp, log

# Rows of `LossData.links`: a row's first slot at risk and its first one past
# that, and for each slot the first slot of the same time.
ENTER, LEAVE, HEAD = range(3)
# Rows of `LossData.slots`. FRACTION is the share of tied events that Efron's
# rule has removed; OPEN is 0 in the slot that closes a stratum.
EVENTS, FRACTION, OPEN, SUMS, TIES, SHARPNESS = range(6)
SLOT_ROWS = SHARPNESS + 2
_TINY = 1e-150


@kernel
def sum_over_risk_sets(loss: LossData, values: Array) -> None:
    """Sum `values` over each slot's risk set, into the slots' SUMS row."""
    links, slots, knobs = loss.links, loss.slots, loss.knobs[0]
    for s in range(slots.shape[1]):
        slots[SUMS, s] = 0.0
        slots[TIES, s] = 0.0
    for i in range(len(values)):
        slots[SUMS, links[ENTER, i]] += values[i]
    if knobs.delayed:
        for i in range(len(values)):
            slots[SUMS, links[LEAVE, i]] -= values[i]
    running = 0.0
    for s in range(slots.shape[1]):
        running = running + slots[SUMS, s] if slots[OPEN, s] else 0.0
        slots[SUMS, s] = running
    if knobs.tied:
        for i in range(len(values)):
            slots[TIES, links[ENTER, i]] += values[i] * loss.rows[RESPONSE, i]
        for s in range(slots.shape[1]):
            slots[SUMS, s] -= slots[FRACTION, s] * slots[TIES, links[HEAD, s]]


@kernel
def sum_while_at_risk(loss: LossData, out: Array) -> None:
    """Sum the slots' SUMS row over the slots at which each row is at risk."""
    links, slots, knobs = loss.links, loss.slots, loss.knobs[0]
    if knobs.tied:
        for s in range(slots.shape[1]):
            slots[TIES, s] = 0.0
            slots[TIES, links[HEAD, s]] += slots[FRACTION, s] * slots[SUMS, s]
    running = 0.0
    for s in range(slots.shape[1] - 1, -1, -1):
        running = running + slots[SUMS, s] if slots[OPEN, s] else 0.0
        slots[SUMS, s] = running
    for i in range(len(out)):
        out[i] = slots[SUMS, links[ENTER, i]]
    if knobs.delayed or knobs.tied:
        for i in range(len(out)):
            out[i] -= slots[SUMS, links[LEAVE, i]]
            out[i] -= slots[TIES, links[ENTER, i]] * loss.rows[RESPONSE, i]


@kernel
def partial_likelihood(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """Return minus the mean log partial likelihood."""
    rows, slots = loss.rows, loss.slots
    risk, expected = rows[RISK + keep], rows[CURVATURE + keep]
    top = eta[0] + rows[OFFSET, 0]
    for i in range(len(eta)):
        if eta[i] + rows[OFFSET, i] > top:
            top = eta[i] + rows[OFFSET, i]
    total = 0.0
    for i in range(len(eta)):
        x = eta[i] + rows[OFFSET, i] - top
        risk[i] = rows[WEIGHT, i] * exp(x)
        total -= rows[WEIGHT, i] * rows[RESPONSE, i] * x
    sum_over_risk_sets(loss, risk)
    sums, sharpness = slots[SUMS], slots[SHARPNESS + keep]
    for s in range(len(sums)):
        at_risk = sums[s] if sums[s] > _TINY else _TINY
        total += slots[EVENTS, s] * log(at_risk)
        sums[s] = slots[EVENTS, s] / at_risk
        sharpness[s] = sums[s] / at_risk
    sum_while_at_risk(loss, expected)
    for i in range(len(eta)):
        expected[i] *= risk[i]
        score[i] = expected[i] - rows[WEIGHT, i] * rows[RESPONSE, i]
    return total


@kernel
def subtract_risk_set_means(loss: LossData, values: Array, out: Array) -> None:
    """Subtract from `out` the off-diagonal part of the kept Hessian times `values`."""
    risk, scratch = loss.rows[RISK + 1], loss.rows[SCRATCH]
    for i in range(len(values)):
        scratch[i] = risk[i] * values[i]
    sum_over_risk_sets(loss, scratch)
    sums, sharpness = loss.slots[SUMS], loss.slots[SHARPNESS + 1]
    for s in range(len(sums)):
        sums[s] *= sharpness[s]
    sum_while_at_risk(loss, scratch)
    for i in range(len(values)):
        out[i] -= risk[i] * scratch[i]


@entry
def count_pairs(actions: Array, ranks: Array, weights: Array, tree: Array) -> tuple[float, float]:
    """Return the weight of concordant pairs and of all pairs, through a Fenwick tree of ranks.

    Action 0 takes a row from the risk set, 2 compares an event with it, and the others add a row.
    """
    agreed = pairs = at_risk = 0.0
    for i in range(len(actions)):
        if actions[i] == 2:
            pairs += weights[i] * at_risk
            for node in (ranks[i], ranks[i] + 1):  # lower ranks twice, its own rank once
                while node > 0:
                    agreed += 0.5 * weights[i] * tree[node]
                    node -= node & -node
        else:
            change = weights[i] if actions[i] else -weights[i]
            at_risk += change
            node = ranks[i] + 1
            while node < len(tree):
                tree[node] += change
                node += node & -node
    return agreed, pairs
