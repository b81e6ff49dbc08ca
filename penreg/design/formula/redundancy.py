"""Choose which factors of a term keep all their levels, so that no column is redundant.

The choices are patsy's, whose own search takes minutes for a term of a dozen factors.
"""

import heapq

# The positions of some of a term's factors, in ascending order.
Margin = tuple[int, ...]


def codings(factors: list[str], spanned: set[frozenset[str]]) -> list[dict[str, bool]]:
    """Return the products that a term adds, each factor with whether it keeps all its levels.

    `spanned` holds the sets of factors that earlier terms cover, and gains those of this term.
    """
    # Each margin still to code, with those of its factors that keep all their levels.
    full: dict[Margin, set[int]] = {margin: set() for margin in _new_margins(factors, spanned)}
    queue = sorted((len(margin), margin) for margin in full)
    while queue:
        _, margin = heapq.heappop(queue)
        if margin not in full:
            continue
        for extra in range(len(factors)):
            wider = tuple(sorted((*margin, extra)))
            if full.get(wider) == full[margin]:
                # The margin, and its product with a reduced factor, span that with the full one.
                full[wider] = full.pop(margin) | {extra}
                for changed in (wider, *_narrower(wider)):
                    heapq.heappush(queue, (len(changed), changed))
                break
    ordered = sorted(full, key=lambda margin: (len(margin), margin))
    return [{factors[i]: i in full[margin] for i in margin} for margin in ordered]


def _narrower(margin: Margin) -> list[Margin]:
    return [margin[:i] + margin[i + 1 :] for i in range(len(margin))]


def _new_margins(factors: list[str], spanned: set[frozenset[str]]) -> list[Margin]:
    found, stack = [], [tuple(range(len(factors)))]
    while stack:
        margin = stack.pop()
        # All that lies within a spanned margin is spanned too, so the search ends there.
        if (names := frozenset(factors[i] for i in margin)) not in spanned:
            spanned.add(names)
            found.append(margin)
            stack += _narrower(margin)
    return found
