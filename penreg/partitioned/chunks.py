"""What a worker does in a pass: encode its rows, and add up a function of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._typing import Array, Exog
from penreg.design import Design, NewData
from penreg.design.partitions.passes import added, keys_of
from penreg.design.partitions.survey import Reader
from penreg.design.tables.alignment import Selection
from penreg.design.tables.columns import as_labels
from penreg.design.tables.table import Table
from penreg.losses import data
from penreg.losses.glm import GLMLoss
from penreg.matrices.base import Block, weighted_gram
from penreg.matrices.columns import FACTOR, OFFSET
from penreg.matrices.sparse import SparseMatrix

_BATCH = 16  # points that are evaluated together
#: Fold labels: the name of their column; or their number and a seed.
Folds = str | tuple[int, int] | None


class Chunk(NamedTuple):
    """Some rows. Their loss is a share of the whole data's mean loss, so results simply add up."""

    loss: GLMLoss
    exog: Exog
    #: A constant, and then the design's columns in *reference* units: near mean 0 and variance 1.
    columns: Block
    clusters: Array | None
    fold: Any


@dataclass(frozen=True, eq=False)
class Chunker:
    """Turns a partition into chunks."""

    reader: Reader
    #: A design without rows, and the function that makes the loss of one with rows.
    template: Design
    loss_of: Callable[[Design], tuple[Design, Any]]
    #: The centres and scales of the reference units.
    reference: Array
    mean_weight: float
    #: The rows used before each partition, and after the last.
    bounds: Array
    folds: Folds = None
    #: The whole data's weight, and fields that replace the loss's own.
    total: float = 1.0
    fields: tuple[tuple[str, Any], ...] = ()

    def chunks(self, frame: pd.DataFrame, number: int) -> Iterator[Chunk]:
        """Yield a partition's chunks, each within one fold."""
        seen, sieve = self.bounds[number], self.reader.sieve
        for rows, new in self.reader.chunks(frame, np.arange(len(self.template.names))):
            found = sieve.clusters(Table(rows)) if sieve else None
            clusters = None if found is None else found[0]
            codes, labels = self._folds(rows, seen, clusters)
            for code in np.unique(codes).tolist():
                own = slice(None) if len(labels) == 1 else np.flatnonzero(codes == code)
                if chunk := self.chunk(new, own, clusters, labels[code]):
                    yield chunk
            seen += len(rows)
        if seen != self.bounds[number + 1]:
            raise ValueError(
                "The Dask frame has changed since the model was built, or gives other rows each "
                "time it is read. Write it to Parquet, and build the model from that."
            )

    def _folds(
        self, rows: pd.DataFrame, seen: int, clusters: Array | None
    ) -> tuple[Array, list[Any]]:
        """Deal rows by their place in the frame, or by cluster, so partitions do not matter."""
        if self.folds is None:
            return np.zeros(1, int), [0]
        if isinstance(self.folds, str):
            labels = as_labels(rows[self.folds], "folds")
            if (labels.codes < 0).any():
                raise ValueError(f"folds is missing in some rows. Give every row a {self.folds!r}.")
            return labels.codes, labels.levels
        keys = keys_of(pd.Series(seen + np.arange(len(rows))))[0] if clusters is None else clusters
        mixed = pd.util.hash_array(keys + np.uint64(self.folds[1]))
        return (mixed % np.uint64(self.folds[0])).astype(int), [*range(self.folds[0])]

    def chunk(
        self, new: NewData, own: Array | slice, clusters: Array | None, fold: Any
    ) -> Chunk | None:
        """Return some of the encoded rows; None if they have no trials."""
        rows = {name: values[own] for name, values in new.rows.items()}
        y, exog = rows.pop("response"), new.exog if isinstance(own, slice) else new.exog[own]
        if y.ndim == 2 and not y.any():
            return None
        rows |= {} if clusters is None else {"cluster": clusters[own]}
        where = Selection(len(y), None if new.index is None else new.index[own])
        design, loss = self.loss_of(
            replace(self.template, exog=exog, response=y, rows=rows, _selection=where)
        )
        if loss.sampling is not None:
            sampling = design.rows["weights"] / self.mean_weight
            loss = replace(loss, weights=loss.weights / loss.sampling * sampling, sampling=sampling)
        loss = replace(loss, **dict(self.fields))
        share = loss.total / self.total
        loss.data.rows[data.WEIGHT] *= share
        loss.data.settings["constant"] *= share
        vars(loss)["total"] = self.total
        return Chunk(
            loss, design.exog, self._columns(design.exog), design.rows.get("cluster"), fold
        )

    def _columns(self, exog: Exog) -> Block:
        centres, scales = self.reference
        if sparse.issparse(exog):
            matrix = SparseMatrix(
                sparse.hstack([np.ones((exog.shape[0], 1)), exog], "csc"), None, False, -1
            )
            matrix.source.scaling[[FACTOR, OFFSET], 1:] = 1 / scales, centres / scales
            return matrix
        columns = np.empty((len(centres) + 1, len(exog)))
        columns[0] = 1.0
        np.subtract(exog.T, centres[:, None], out=columns[1:])
        columns[1:] /= scales[:, None]
        return columns

    def summed(self, work: Callable[[Chunk], Any], frame: pd.DataFrame, number: int) -> Any:
        """Add up `work` over a partition's chunks."""
        return reduce(added, map(work, self.chunks(frame, number)), None)

    def keyed(self, work: Callable[[Chunk], Any], frame: pd.DataFrame, number: int) -> Any:
        """Do the same where `work` also gives a table by cluster."""
        found = list(map(work, self.chunks(frame, number)))
        return reduce(added, (sums for sums, _ in found), None), [table for _, table in found]


def moments(chunk: Chunk) -> dict[str, Any]:
    """Return the sums that no coefficient changes."""
    loss, columns, weights = chunk.loss, chunk.columns, chunk.loss.weights
    if sparse.issparse(chunk.exog):
        ends = [end.toarray().ravel() for end in (chunk.exog.min(axis=0), chunk.exog.max(axis=0))]
    else:
        ends = [chunk.exog.min(axis=0), chunk.exog.max(axis=0)]
    offset = loss.with_offset(np.zeros(len(weights)))
    with np.errstate(all="ignore"):
        vectors = {"response": loss.y, "offset": offset, "exposure": np.exp(offset)}
        vectors |= {"entropy": loss.entropy} if loss.family == "binomial" else {}
    return {
        "gram": weighted_gram(columns, weights),
        "low": np.append(loss.y.min(), ends[0]),
        "high": np.append(loss.y.max(), ends[1]),
        "nobs": loss.nobs,
        "trials": loss.all_trials.sum(),
        "positive": loss.counted(1.0 * (loss.y > 0)),
        "log_precision": loss.log_precision,
        "uneven": float(not loss.has_whole_counts),
        **{name: weights @ values for name, values in vectors.items()},
    }


def at_points(points: Array, curved: Array, first: bool, chunk: Chunk) -> dict[Any, Any]:
    """Return the loss and its gradient at each of `points`, and more at those that are `curved`."""
    loss, columns, more = chunk.loss, chunk.columns, dict[int, Any]()
    values, gradients = np.empty(len(points)), np.empty(points.shape)
    with np.errstate(all="ignore"):
        for start in range(0, len(points), _BATCH):
            rows = points[start : start + _BATCH] @ columns
            for place, eta in enumerate(rows, start):
                values[place], score = loss.evaluate(eta)
                if curved[place]:
                    more[place] = {
                        "hessian": loss.information(eta, columns),
                        "pearson": loss.pearson_chi2(eta),
                        "pearson_variance": loss.pearson_variance(eta),
                        "squares": score @ (score / loss.weights),
                    }
                    if not loss.is_canonical:
                        more[place]["observed"] = loss.hessian(eta, columns)
                eta[:] = score
            gradients[start : start + _BATCH] = (columns @ rows.T).T
    found = {"values": values, "gradients": gradients, "curved": more}
    if first:
        saturated = 0.0 if loss.has_dispersion else loss.saturated_loglike
        found |= moments(chunk) | {"saturated": saturated}
    return {chunk.fold: found}
