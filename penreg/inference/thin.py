"""Find the coefficients for which the sandwich has too little to go on, and mend their errors.

If the model is right, a coefficient's sandwich variance is about its true variance times
`bias * chi2(df) / df`. Both numbers follow from how its information is spread over the
independent units. They give the true size of its 5% test, by which it counts as thin.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.matrices.base import Block, add_by_label, chunks
from penreg.solvers.linear import inverse_root, square_root

_Z = float(special.ndtri(0.975))
#: Above each size, an error gives way to the model's if it is under the share of it given here.
THIN, VERY_THIN, _SHARES = 0.07, 0.125, (0.65, 0.9)
#: From this many clusters on, only a contrast between clusters is thin, and above this size; or
#: one with fewer degrees of freedom than this.
_MANY_CLUSTERS, _THIN_AMONG_MANY, _FEW_DF = 25, 0.075, 5
_DOUBTFUL = 0.075  # a size that even the jackknife leaves
#: A cluster with more leverage than this is looked at by itself.
HEAVY = 0.01
_EXACT = 1e-8  # what a unit that fits itself has left of its residual
_NONE = np.empty(0, int)


class Repair(NamedTuple):
    """Columns whose errors were raised, and those whose tests still reject too often."""

    to_model: Array = _NONE
    to_jackknife: Array = _NONE
    doubtful: Array = _NONE
    #: Columns whose errors are too small, in a sandwich that the user has asked for by name.
    too_small: Array = _NONE

    def among(self, columns: Array) -> "Repair":
        """Turn places among `columns` into the columns themselves."""
        return Repair(*(columns[places] for places in self))

    def left_undone(self) -> "Repair":
        """Return the report for errors that stay as they were."""
        return Repair(too_small=np.union1d(self.too_small, self.doubtful))


def _size(bias: Array, df: Array) -> Array:
    return 2 * special.stdtr(np.clip(np.nan_to_num(df), 0.01, 1e6), -_Z * np.sqrt(bias))


def size_by_unit(sums: Array) -> Array:
    """Return each coefficient's size from its `Support.unit_sums`."""
    total = np.maximum(sums[0], 1e-300)
    return _size(sums[1] / total, 2 * total**2 / np.maximum(sums[2], 1e-300))


class ClusterSums(NamedTuple):
    """What the clusters say of each coefficient, in white coordinates."""

    n_clusters: int
    #: The rows' kurtosis, and the squares of the clusters' totals along each direction.
    tails: Array
    between: Array
    #: Of the clusters without leverage: the products of their scores, their shares, and squares.
    scores: Array
    shares: Array
    squares: Array
    #: Of each other cluster: its score, its shares, and its information's eigenvalues and vectors.
    heavy: list[tuple[Array, Array, Array, Array]]


class Support:
    """What the units of one fit can say of each coefficient's variance.

    The work is done in *white* coordinates, in which the information is the identity.
    """

    def __init__(
        self,
        loss: Loss,
        eta: Array,
        data: Block,
        ridge: Array,
        contrasts: Array | None,
        labels: Array | None,
        clustered: bool,
        corrected: bool,
        gram: Array | None = None,
    ) -> None:
        """`coef @ contrasts` are the coefficients to judge, and `labels` the rows' units.

        With `clustered`, the model's variance does not hold. With `corrected`, the sandwich
        allows for the leverage of rows, or for the number of clusters. `data` may go on past the
        `ridge`, with columns that only the meat needs. `gram` is given for a part of the rows.
        """
        self.loss, self.eta, self.all_data, self._row_labels = loss, eta, data, labels
        self.data = data = data if len(data) == len(ridge) else data[: len(ridge)]
        self.labels, self._counts, self._sampling = (
            None if values is None else loss.by_piece(values)
            for values in (labels, loss.counts, loss.sampling)
        )
        self.ridge, self.clustered, self.corrected = ridge, clustered, corrected
        if contrasts is None:  # only the meat is wanted
            return
        self.contrasts = contrasts
        weights = loss.piece_weights(eta)
        self._gram = loss.swept_gram(eta, data) + np.diag(ridge) if gram is None else gram
        self.whiten = inverse_root(self._gram)
        directions = self.whiten @ contrasts
        self.directions = directions / np.linalg.norm(directions, axis=0)
        self._roots, self._whitened = np.sqrt(weights), loss.swept(self.whiten, data, weights)
        self._along = loss.swept((self.whiten.T @ self.directions).T, data, weights)

    def meat(self, inverse: Array | None, dispersion: float) -> Array:
        """Sum the squared scores of the units. Leverages come from the `inverse`, if given."""
        loss, eta, data, weights = self.loss, self.eta, self.all_data, 1 / self.loss.frequencies
        if self._row_labels is not None:
            totals = loss.score_totals(eta, data, self._row_labels)
            count = totals.shape[1]
            return totals @ totals.T * (count / (count - 1) if loss.corrects_small_samples else 1)
        if inverse is None:
            return loss.score_gram(eta, data, weights)
        left = 1 - weights * loss.row_leverages(eta, self.data, square_root(inverse))
        # A row that fits itself has no residual to go by; LAD's scores need none.
        exact = (left < _EXACT) & loss.is_smooth
        if self.corrected:
            weights /= np.where(exact, 1.0, left) ** 2
        meat = loss.score_gram(eta, data, weights * ~exact)
        if exact.any():
            modelled = exact * (1.0 if loss.sampling is None else loss.sampling)
            meat += loss.information_of_rows(eta, data, modelled) * (dispersion / loss.total)
        return meat

    def white(self, rows: Array | slice) -> Array:
        """Return some rows in white coordinates, times the roots of their weights."""
        return self._whitened(rows) * self._roots[rows]

    def _directed(self, rows: Array | slice) -> Array:
        """Return `directions.T @ white`."""
        return self._along(rows) * self._roots[rows]

    def _sizes_by_unit(self) -> Array:
        """Return each coefficient's size, where the model holds within the units."""
        return size_by_unit(self.unit_sums())

    def unit_sums(self) -> Array:
        """Return the true variances, and the mean and the variance of the sandwich's."""
        sums = np.zeros((3, len(self.data)))
        if self.labels is None:
            for rows, shares, leverage in self._shares(sums[2]):
                copies = 1.0 if self._counts is None else self._counts[rows]
                sums += self._tally(shares, leverage / copies, copies, self.corrected)
        else:
            shares, leverage = self._shares_by_label(sums[2])
            sums += self._tally(shares, leverage, 1.0, False)
        return sums

    def _shares(self, tails: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield rows' shares in each variance, and leverages; add their kurtosis to `tails`."""
        kurtosis = self.loss.kurtosis(self.eta)
        if kurtosis is not None and self._counts is not None:
            kurtosis = kurtosis / self._counts
        for rows in chunks(self.data, len(self._roots)):
            white = self.white(rows)
            shares = self._directed(rows) ** 2
            if self._sampling is not None:
                shares *= self._sampling[rows]
            if kurtosis is not None:
                tails += shares**2 @ kurtosis[rows]
            yield rows, shares, np.einsum("ji,ji->i", white, white)

    def _shares_by_label(self, tails: Array) -> tuple[Array, Array]:
        assert self.labels is not None
        totals = np.zeros((len(self.data) + 1, int(self.labels.max()) + 1))
        for rows, shares, leverage in self._shares(tails):
            add_by_label(totals, self.labels[rows], np.vstack([shares, leverage]))
        return totals[:-1], totals[-1]

    def _tally(
        self, shares: Array, leverage: Array, copies: Array | float, corrected: bool
    ) -> Array:
        """Return units' part of the true variance, and of the sandwich's mean and variance."""
        left = np.maximum(1 - leverage, _EXACT)
        # The sandwich gives a row that fits itself its model-based share, which does not vary.
        modelled = (left == _EXACT) & (self.labels is None and not self.loss.shift_invariant)
        mean = np.where(modelled, 1.0, 1 / left if corrected else left)
        variance = np.where(modelled, 0.0, 2 / (left * copies))
        return np.array([shares.sum(axis=1), shares @ mean, shares**2 @ variance])

    def cluster_table(self) -> tuple[Array, Array]:
        """Return the tails; and by cluster the shares, the directed totals and the leverage."""
        assert self.labels is not None
        tails = np.zeros(len(self.data))
        shares, traces = self._shares_by_label(tails)
        directed = np.zeros(shares.shape)
        for rows in chunks(self.data, len(self._roots)):
            add_by_label(directed, self.labels[rows], self._directed(rows))
        return tails, np.vstack([shares, directed, traces])

    @cached_property
    def _cluster_sums(self) -> ClusterSums:
        assert self.labels is not None and self._row_labels is not None
        (tails, table), k = self.cluster_table(), len(self.data)
        shares, directed, light = table[:k], table[k:-1], table[-1] <= HEAVY
        scores = self.whiten @ self.loss.score_totals(self.eta, self.data, self._row_labels)
        order = np.argsort(self.labels, kind="stable")
        bounds = np.searchsorted(self.labels[order], np.arange(len(light) + 1))
        heavy = [
            (scores[:, c], shares[:, c], *_spectrum(self.white(order[bounds[c] : bounds[c + 1]])))
            for c in np.flatnonzero(~light).tolist()
        ]
        shares, scores, between = shares[:, light], scores[:, light], (directed**2).sum(axis=1)
        rest = scores @ scores.T, shares.sum(axis=1), (shares**2).sum(axis=1)
        return ClusterSums(len(light), tails, between, *rest, heavy)

    def _by_cluster(self) -> tuple[Array, Array]:
        """Return what is thin, and the sizes under the jackknife."""
        sums = self._cluster_sums
        (total, plain, jackknife), squares = np.tile(sums.shares, (3, 1)), sums.squares.copy()
        for _, shares, values, vectors in sums.heavy:
            own = values[:, None] * (vectors.T @ self.directions) ** 2
            left = np.maximum(1 - values @ own / np.maximum(own.sum(axis=0), 1e-300), _EXACT)
            total, plain, jackknife = (
                total + shares,
                plain + shares * left,
                jackknife + shares / left,
            )
            squares += shares**2 / left
        total, count = np.maximum(total, 1e-300), sums.n_clusters
        df = 2 * total**2 / np.maximum(sums.tails + 2 * squares, 1e-300)
        sizes = _size((count / (count - 1) if self.corrected else 1.0) * plain / total, df)
        thin = sizes > THIN
        if count >= _MANY_CLUSTERS:  # between them, a cluster's effect could double the variance
            thin &= (df < _FEW_DF) | ((sizes > _THIN_AMONG_MANY) & (sums.between > 2))
        return thin, _size(jackknife / total, df)

    def _jackknife(self, inverse: Array, dispersion: float) -> Array:
        """Return the root of the covariance that leaves out one cluster at a time."""
        rows = [square_root(self._cluster_sums.scores)]
        for score, _, values, vectors in self._cluster_sums.heavy:
            exact = 1 - values < _EXACT
            gain = np.where(exact, 0.0, values / np.maximum(1 - values, _EXACT))
            rows.append(score + vectors @ (gain * (score @ vectors)))
            rows.append(vectors[:, exact].T * np.sqrt(dispersion / self.loss.total))
        return np.vstack(rows) @ self.whiten @ self._gram @ inverse

    def _score_variance(self) -> Array:
        return self.loss.score_variance(self.eta, self.data)

    def _model(self, dispersion: float) -> Array:
        """Return the root of the covariance that the model implies."""
        loss = self.loss
        information = loss.model_information(self.eta, self.data) + np.diag(self.ridge)
        meat = self._score_variance() * dispersion / loss.total
        return square_root(meat) @ np.linalg.pinv(information, 0.0, hermitian=True)

    def _errors(self, root: Array) -> Array:
        return np.linalg.norm(root @ self.contrasts, axis=0)

    def _raise(self, root: Array, floor: Array, thin: Array) -> tuple[Array, Array]:
        """Add to a covariance what it lacks of `floor`, where only `thin` coefficients feel it.

        Returns the new root, and the coefficients whose errors rose.
        """
        basis = linalg.qr(self.directions[:, ~thin])[0][:, np.count_nonzero(~thin) :]
        into = self._gram @ self.whiten.T @ basis
        own, wanted = root @ into, floor @ into
        values, vectors = np.linalg.eigh(wanted.T @ wanted - own.T @ own)
        extra = (vectors * np.sqrt(np.maximum(values, 0.0))).T @ basis.T @ self.whiten
        raised = np.vstack([root, extra])
        return raised, np.flatnonzero(self._errors(raised) > 1.001 * self._errors(root))

    def mend(
        self, root: Array, inverse: Array, dispersion: float, everywhere: bool
    ) -> tuple[Array, Repair]:
        """Return the sandwich's `root` with its thin parts raised, and what was done.

        With `everywhere`, clusters get the jackknife even where they are not thin.
        """
        before, repair = self._errors(root), Repair()
        if self.clustered:
            thin, sizes = self._by_cluster()
            if thin.any() or everywhere:
                jackknife = self._jackknife(inverse, dispersion)
                root, rose = self._raise(root, jackknife, thin | everywhere)
                doubtful = np.flatnonzero(thin & (sizes > _DOUBTFUL))
                repair = Repair(to_jackknife=rose, doubtful=doubtful)
            sizes = sizes * thin
        else:
            sizes = self._sizes_by_unit()
        if (sizes > THIN).any():
            model = self._model(dispersion)
            least = np.select([sizes > VERY_THIN, sizes > THIN], _SHARES[::-1])
            short = self._errors(root) < least * self._errors(model)
            if short.any():
                root, rose = self._raise(root, model, short | (sizes > VERY_THIN))
                repair = repair._replace(to_model=rose)
        return root, repair._replace(too_small=np.flatnonzero(before < 0.5 * self._errors(root)))


def _spectrum(white: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of `white @ white.T`, by its shorter side."""
    if white.shape[1] >= len(white):
        return np.linalg.eigh(white @ white.T)
    vectors, singular, _ = np.linalg.svd(white, full_matrices=False)
    return singular**2, vectors
