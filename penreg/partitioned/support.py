"""The sandwich's meat and its support, from passes over the rows."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.inference.thin import HEAVY, ClusterSums, Support, size_by_unit
from penreg.matrices.base import Block
from penreg.partitioned.chunks import Chunk
from penreg.partitioned.loss import SummedLoss


class SummedSupport(Support):
    """What the rows of all partitions can say of each coefficient's variance."""

    loss: SummedLoss

    def __init__(self, loss: SummedLoss, eta: Array, data: Block, ridge: Array, *rest: Any) -> None:
        gram = loss.information(eta, data[: len(ridge)]) + np.diag(ridge)
        super().__init__(loss, eta, data, ridge, *(*rest, gram))
        self._on = partial(
            _support,
            loss.point(eta),
            data @ loss.back,
            ridge,
            self._gram,
            self.contrasts,
            self.corrected,
        )
        self._passes = loss.source.planner.passes

    def meat(self, inverse: Array | None, dispersion: float) -> Array:
        """Take the pass that gives the meat, and all that `mend` needs but for heavy clusters."""
        loss = self.loss
        if self.labels is None:
            self._sums = loss.over_rows(partial(_by_row, self._on, inverse, dispersion))
            return self._sums["meat"]
        loss.source.planner.catch_up()
        work = partial(loss.chunker.keyed, partial(_by_cluster, self._on))
        by_row, self._sums = self._passes.total_by_key(work, partial(_of_clusters, self.whiten))
        self._sums |= by_row
        count = self._sums["count"]
        self.clustered = count < loss.nobs
        return self._sums["meat"] * count / (count - 1)

    def _sizes_by_unit(self) -> Array:
        return size_by_unit(self._sums["tally"])

    @cached_property
    def _cluster_sums(self) -> ClusterSums:
        sums, k = self._sums, len(self.whiten)
        heavy, grams = sums["heavy"], {}
        if heavy:
            grams = self.loss.over_rows(partial(_grams, self._on, np.array([*heavy], np.uint64)))
        parts = [
            (own[:k], own[k:], *np.linalg.eigh(grams[key])) for key, own in sorted(heavy.items())
        ]
        light = sums["light"], sums["shares"], sums["squares"]
        return ClusterSums(sums["count"], sums["tails"], sums["between"], *light, parts)

    def _score_variance(self) -> Array:
        return self._sums["variance"] if self.loss.is_sampled else super()._score_variance()


def _support(
    point: Array,
    mapping: Array,
    ridge: Array,
    gram: Array,
    contrasts: Array,
    corrected: bool,
    chunk: Chunk,
) -> Support:
    """Return one chunk's support, under the whole data's information."""
    columns = chunk.columns
    data = mapping @ columns
    labels = None if chunk.clusters is None else np.unique(chunk.clusters, return_inverse=True)[1]
    return Support(
        chunk.loss, point @ columns, data, ridge, contrasts, labels, True, corrected, gram=gram
    )


def _shared(own: Support) -> dict[str, Array]:
    return {"variance": own._score_variance()} if own.loss.is_sampled else {}


def _by_row(on: Any, inverse: Array | None, dispersion: float, chunk: Chunk) -> dict[str, Array]:
    own = on(chunk)
    return {"meat": own.meat(inverse, dispersion), "tally": own.unit_sums()} | _shared(own)


def _by_cluster(on: Any, chunk: Chunk) -> tuple[dict[str, Array], tuple[Array, Array]]:
    own = on(chunk)
    tails, table = own.cluster_table()
    scores = own.loss.score_totals(own.eta, own.all_data, own.labels)
    sums = {"tails": tails, "tally": own.unit_sums()} | _shared(own)
    return sums, (np.unique(chunk.clusters), np.vstack([table, scores]))  # type: ignore[arg-type]


def _of_clusters(whiten: Array, keys: Array, table: Array) -> dict[str, Any]:
    """Reduce whole clusters to sums, but for the few that have leverage."""
    k = len(whiten)
    shares, directed, (traces,), scores = np.split(table, [k, 2 * k, 2 * k + 1])
    heavy, white = traces > HEAVY, whiten @ scores[:k]
    return {
        "count": len(keys),
        "meat": scores @ scores.T,
        "between": (directed**2).sum(axis=1),
        "light": white[:, ~heavy] @ white[:, ~heavy].T,
        "shares": shares[:, ~heavy].sum(axis=1),
        "squares": (shares[:, ~heavy] ** 2).sum(axis=1),
        "heavy": dict(zip(keys[heavy].tolist(), np.vstack([white, shares]).T[heavy], strict=True)),
    }


def _grams(on: Any, keys: Array, chunk: Chunk) -> dict[int, Array]:
    own, clusters = on(chunk), np.asarray(chunk.clusters)
    whites = (
        (key, own.white(np.flatnonzero(clusters == key))) for key in np.intersect1d(keys, clusters)
    )
    return {int(key): white @ white.T for key, white in whites}
