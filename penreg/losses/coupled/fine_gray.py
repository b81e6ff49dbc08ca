"""Fine and Gray's likelihood for the cumulative incidence of one cause.

It is Cox's, but a subject who fails of another cause lingers in the later risk sets, weighted by
the chance of not having been censored since. That weight is a product of a row's factor and a
slot's, so the running sums still serve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from penreg._typing import Array
from penreg.losses import data
from penreg.losses.coupled.cox import CoxLoss
from penreg.losses.coupled.cox_kernels import ENTER, EVENTS, HEAD, UNCENSORED
from penreg.losses.coupled.risk_sets import kaplan_meier
from penreg.matrices.base import Block


@dataclass(eq=False, kw_only=True)
class FineGrayLoss(CoxLoss):
    """The weighted partial likelihood. `y` marks the cause of interest."""

    #: 1 for a failure of another cause.
    competing: Array

    @property
    def _censored(self) -> Array:
        return 1 - self.y - self.competing

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """The place of each row's time among the distinct times, and of each slot's."""
        place, heads = np.unique(self.time, return_inverse=True)[1], self.data.links[HEAD]
        return place, _by_slot(place[self.y > 0], self._event_heads, heads, self.data.slots)

    def _pack(self) -> data.LossData:
        packed = super()._pack()
        distinct, staying = kaplan_meier(self.time, self._censored, self.weights)
        before = np.append(1.0, staying)[distinct.searchsorted(self.time)]
        heads = packed.links[ENTER, : len(self.y)][self.y > 0]
        packed.slots[UNCENSORED] = _by_slot(
            before[self.y > 0], heads, packed.links[HEAD], packed.slots
        )
        packed.rows[data.EXTRA] = self.competing / before
        packed.settings["competing"] = self.competing.any()
        return packed

    def _score_residuals(
        self, eta: Array, columns: Block, times: Array | None = None
    ) -> Iterator[Array]:
        """Add to Cox's residuals the term for having estimated the censoring weights."""
        risk, at_risk = self._hold(eta)
        (place, slot_place), weights = self._places, self.data.rows[data.WEIGHT]
        hazard, count = self.data.slots[EVENTS] / at_risk, place.max() + 1
        followed = np.cumsum(np.bincount(place, weights)[::-1])[::-1]
        rate = np.bincount(place, weights * self._censored) / followed
        lingering = self._lingering(risk, hazard)
        for column, score in zip(columns, super()._score_residuals(eta, columns), strict=True):
            mean = self._over_risk_sets(risk * column) / at_risk
            weighted = self._lingering(risk * column, hazard * mean)
            joining = np.bincount(place, risk * (column * lingering[1] - weighted[1]))
            passing = np.bincount(slot_place, hazard * (weighted[0] - mean * lingering[0]), count)
            # How the gradient moves with the hazard of censoring at each time.
            pull = np.append(0.0, np.cumsum(joining - passing)[:-1]) / followed
            yield score - weights * (self._censored * pull[place] - np.cumsum(pull * rate)[place])

    def _lingering(self, by_row: Array, by_slot: Array) -> tuple[Array, Array]:
        """Return the parts of both kinds of sum that come from rows past their own time."""
        settings = self.data.settings
        whole, own = (self._over_risk_sets(by_row), self._while_at_risk(by_slot)), settings.copy()
        settings["competing"] = False
        plain = self._over_risk_sets(by_row), self._while_at_risk(by_slot)
        settings[:] = own
        return whole[0] - plain[0], whole[1] - plain[1]

    def concordance(self, eta: Array, clusters: Array | None = None) -> tuple[float, float]:
        """Return Wolbers' C, for which a competing event outlasts every event of interest."""
        time = np.where(self.competing > 0, self.time.max() + 1, self.time)
        return CoxLoss.concordance(replace(self, time=time), eta, clusters)

    def simulate(self, eta: Array, dispersion: float, rng: np.random.Generator) -> Self:
        """Refuse: the model says nothing of the other causes."""
        raise ValueError('The model says nothing of the competing events. Use kind="pairs".')


def _by_slot(values: Array, heads: Array, slot_heads: Array, slots: Array) -> Array:
    """Give each slot the value of the events at its time."""
    found = np.zeros(slots.shape[1], values.dtype)
    found[heads] = values
    return found[slot_heads[: len(found)]]
