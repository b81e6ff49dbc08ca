"""The exact likelihood of matched sets, by a recursion over each set's members.

Given that `d` of independent members are cases, a common shift of their log odds drops out. With
the shift that makes `d` the expected number, the recursion adds plain probabilities, and so
neither overflows nor cancels. Its derivative along a column gives the Hessian's product.
"""

import math

from penreg._compile import entry, kernel, loop_kernel
from penreg._typing import Array
from penreg.losses.data import CURVATURE, EXTRA, OFFSET, RESPONSE, RISK, LossData

# Rows of `LossData.links`: the row behind each member, and where each set's members start and
# how many are cases. A row is as many members as it counts; its set's weight is in EXTRA.
MEMBER, START, CASES = range(3)
# Rows of `LossData.slots`, by member of one set: its chance of being a case, and that given the
# number of cases; the derivatives of both; and the recursion's tables and their derivatives.
CHANCE, GIVEN, CHANCE_SLOPE, GIVEN_SLOPE, AHEAD, AHEAD_SLOPE, BEHIND, BEHIND_SLOPE = range(8)
SLOT_ROWS = 8


@kernel
def _shift(loss: LossData, eta: Array, members: Array, cases: int) -> float:
    """Set the members' chances, which add up to about `cases`; return the shift that does it."""
    chance, offset, low, high = loss.slots[CHANCE], loss.rows[OFFSET], math.inf, -math.inf
    for i in members:
        low, high = min(low, -eta[i] - offset[i]), max(high, -eta[i] - offset[i])
    odds = math.log(cases / (len(members) - cases))
    low, high, shift = low + odds, high + odds, 0.0
    for _ in range(200):
        shift, total = 0.5 * (low + high), 0.0
        for a, i in enumerate(members):
            chance[a] = 1.0 / (1.0 + math.exp(-eta[i] - offset[i] - shift))
            total += chance[a]
        if not abs(total - cases) > 0.5:
            break
        low, high = (shift, high) if total < cases else (low, shift)
    return shift


@loop_kernel
def _add_member(chance: float, before: Array, after: Array) -> None:
    """Turn the distribution of a number of cases into that with one more member."""
    for j in range(len(after) - 1, 0, -1):
        after[j] = (1.0 - chance) * before[j] + chance * before[j - 1]
    after[0] = (1.0 - chance) * before[0]


@loop_kernel
def _add_slope(slope: float, before: Array, after: Array) -> None:
    """Add the derivative of `_add_member` in the chance."""
    for j in range(len(after)):
        after[j] += slope * ((before[j - 1] if j else 0.0) - before[j])


@loop_kernel
def _others(ahead: Array, behind: Array, cases: int) -> float:
    """Return the chance that those ahead and those behind hold all cases but one."""
    total = 0.0
    for j in range(cases):
        total += ahead[j] * behind[cases - 1 - j]
    return total


@kernel
def _condition(slots: Array, size: int, cases: int, slopes: bool) -> float:
    """Fill in GIVEN, and with `slopes` its derivative. Return the chance of so many cases."""
    chance, turn, width = slots[CHANCE], slots[CHANCE_SLOPE], cases + 1
    ahead, ahead_slope = slots[AHEAD], slots[AHEAD_SLOPE]
    behind, behind_slope = slots[BEHIND, :width], slots[BEHIND_SLOPE, :width]
    for j in range(width):
        ahead[j] = behind[j] = j == 0
        ahead_slope[j] = behind_slope[j] = 0.0
    for a in range(size):
        top, end = (a + 1) * width, (a + 2) * width
        _add_member(chance[a], ahead[top - width :], ahead[top:end])
        if slopes:
            _add_member(chance[a], ahead_slope[top - width :], ahead_slope[top:end])
            _add_slope(turn[a], ahead[top - width :], ahead_slope[top:end])
    whole, whole_slope = ahead[size * width + cases], ahead_slope[size * width + cases]
    for a in range(size - 1, -1, -1):
        others = _others(ahead[a * width :], behind, cases)
        slots[GIVEN, a] = chance[a] * others / whole
        if slopes:
            moved = _others(ahead_slope[a * width :], behind, cases)
            moved += _others(ahead[a * width :], behind_slope, cases)
            moved = turn[a] * others + chance[a] * moved - slots[GIVEN, a] * whole_slope
            slots[GIVEN_SLOPE, a] = moved / whole
            _add_member(chance[a], behind_slope, behind_slope)
            _add_slope(turn[a], behind, behind_slope)
        _add_member(chance[a], behind, behind)
    return whole


@kernel
def _one_case(loss: LossData, eta: Array, members: Array) -> float:
    """Fill in GIVEN for a set with one case; return the logarithm of the denominator."""
    given, offset, top, total = loss.slots[GIVEN], loss.rows[OFFSET], -math.inf, 0.0
    for i in members:
        top = max(top, eta[i] + offset[i])
    for a, i in enumerate(members):
        given[a] = loss.slots[CHANCE, a] = math.exp(eta[i] + offset[i] - top)
        total += given[a]
    for a in range(len(members)):
        given[a] = loss.slots[CHANCE, a] = given[a] / total
    return top + math.log(total)


@kernel
def _several_cases(loss: LossData, eta: Array, members: Array, cases: int) -> float:
    """Do the same for any set."""
    shift = _shift(loss, eta, members, cases)
    total = math.log(_condition(loss.slots, len(members), cases, False)) - cases * shift
    for i in members:
        odds = eta[i] + loss.rows[OFFSET, i] + shift
        total += max(odds, 0.0) + math.log1p(math.exp(-abs(odds)))
    return total


@entry
def conditional_likelihood(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """Return minus the mean log-likelihood. RISK holds the chances that the Hessian needs."""
    rows, links, total, s = loss.rows, loss.links, 0.0, 0
    for i in range(len(eta)):
        score[i] = rows[CURVATURE + keep, i] = rows[RISK + keep, i] = 0.0
    while links[CASES, s]:
        members, cases = links[MEMBER, links[START, s] : links[START, s + 1]], links[CASES, s]
        weight = rows[EXTRA, members[0]]
        if cases == 1:
            total += weight * _one_case(loss, eta, members)
        else:
            total += weight * _several_cases(loss, eta, members, cases)
        for a, i in enumerate(members):
            given = loss.slots[GIVEN, a]
            total -= weight * rows[RESPONSE, i] * (eta[i] + rows[OFFSET, i])
            score[i] += weight * (given - rows[RESPONSE, i])
            spread = 1.0 if cases == 1 else (1.0 - given) * len(members) / (len(members) - 1)
            rows[CURVATURE + keep, i] += weight * given * spread
            rows[RISK + keep, i] = loss.slots[CHANCE, a]
        s += 1
    return total


@kernel
def _apply_in_set(loss: LossData, members: Array, cases: int, column: Array, out: Array) -> None:
    chances, slots, mean = loss.rows[RISK + 1], loss.slots, 0.0
    for i in members:
        mean += chances[i] * column[i] / cases
    for a, i in enumerate(members):
        slots[GIVEN_SLOPE, a] = chances[i] * (column[i] - mean)
        slots[CHANCE, a] = chances[i]
        slots[CHANCE_SLOPE, a] = (1.0 - chances[i]) * slots[GIVEN_SLOPE, a]
    if cases > 1:
        _condition(slots, len(members), cases, True)
    for a, i in enumerate(members):
        out[i] += loss.rows[EXTRA, i] * slots[GIVEN_SLOPE, a]


@entry
def apply_conditional(loss: LossData, columns: Array, out: Array) -> None:
    """Multiply each row of `columns` by the held Hessian in the linear predictor."""
    links = loss.links
    for j in range(len(columns)):
        for i in range(columns.shape[1]):
            out[j, i] = 0.0
        s = 0
        while links[CASES, s]:
            members = links[MEMBER, links[START, s] : links[START, s + 1]]
            _apply_in_set(loss, members, links[CASES, s], columns[j], out[j])
            s += 1
