"""What every loss offers to the rooms above."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from penreg._compile import Entry
from penreg._typing import Array
from penreg.losses.data import LossData
from penreg.losses.dispatch import connect, evaluate_each
from penreg.losses.information import Information
from penreg.losses.links import IDENTITY, Link
from penreg.matrices.base import Block, ranges


class PilotFit(NamedTuple):
    """A first fit, from which a loss estimates what it leaves open."""

    eta: Array
    size: int
    #: It is a tuned lasso, as there was no unpenalized fit to take.
    tuned: bool


class Deviance(NamedTuple):
    """Minus twice the log-likelihood as `factor * f(mean loss) + constant`."""

    factor: float
    logarithmic: bool
    constant: float

    def __call__(self, loss: Any) -> Any:
        """Convert mean losses."""
        return self.factor * (np.log(loss) if self.logarithmic else loss) + self.constant


@dataclass(eq=False, kw_only=True)
class Loss(Information):
    """A weighted loss of the linear predictor `eta`, which leaves the offset out.

    Values and derivatives are those of the *mean* loss. An instance holds
    scratch space, so threads do not share one.
    """

    #: The variance is the family's only up to a dispersion, which a pilot must fix.
    quasi: bool = False

    #: The loss ignores a shift of `eta`, so columns are centred without an intercept.
    shift_invariant: ClassVar[bool] = False
    #: A pilot with too many columns biases the `nuisance`; see `reestimated`.
    nuisance_follows_selection: ClassVar[bool] = False
    #: The rows are stand-ins, and the loss answers from sums over data that lie elsewhere.
    is_summed: ClassVar[bool] = False

    @cached_property
    def data(self) -> LossData:
        """The arrays for the compiled solver."""
        return connect(self._pack(), *self._entries)

    @property
    @abstractmethod
    def _entries(self) -> tuple[Entry, ...]:
        """The compiled functions that `dispatch.connect` takes."""

    @abstractmethod
    def _pack(self) -> LossData: ...

    @property
    def width(self) -> int:
        """The number of linear predictors, which stand one after the other in `eta`."""
        return 1

    @property
    def contrasts(self) -> Array:
        """What each of a column's standardized coefficients adds to the linear predictors."""
        return np.eye(self.width)

    @property
    def n_profiled(self) -> int:
        """The parameters that the loss fits by itself, and that criteria count."""
        return 0

    @property
    def capacity(self) -> float:
        """The number of coefficients that would fit the data exactly."""
        return self.sample_size * self.width

    @property
    def floor(self) -> float:
        """What the mean loss would gain if each observation had a row of its own."""
        return 0.0

    def saturation(self, null: float, share: float) -> float:
        """Return the loss that leaves this share of the `null` one, if that means separation."""
        return share * (null + self.floor) - self.floor if self.saturates else -math.inf

    def units(self, clusters: Array | None, by_trial: bool = True) -> "Units":
        """Return the independent units, for the sandwich, folds and the bootstrap."""
        return Units(None, self, clusters)

    def resampled(self, rows: Array, clusters: Array, copies: Array) -> Self:
        """Return the loss on `rows`, drawn by cluster. `copies` tells a cluster's draws apart."""
        return self.take(rows)

    def with_scale(self, scale: float | str) -> tuple[Self, float | str | None]:
        """Take in the user's `scale`; return the loss, and the dispersion that tuning is to use."""
        return self, scale

    def doubts(self) -> list[str]:
        """Name the ways in which the weights do not suit the response."""
        return []

    @property
    def is_quadratic(self) -> bool:
        """Whether this is least squares."""
        return False

    @property
    def is_of_residuals(self) -> bool:
        """Whether the loss depends on the response less `eta` alone."""
        return self.is_quadratic

    @property
    def noise_level(self) -> float | None:
        """The spread of the residuals, if the loss holds one."""
        return None

    @property
    def has_f_test(self) -> bool:
        """Whether nested fits compare by F where the dispersion is estimated."""
        return False

    @property
    def unbounded_link(self) -> str | None:
        """The link to advise, if this one bounds the linear predictor."""
        return None

    def rows_on_edge(self, eta: Array) -> int:
        """Count the rows that such a bound holds back."""
        return 0

    @property
    def has_multipliers(self) -> bool:
        """Whether the solver keeps a multiplier for each row, and so one solution at a time."""
        return not self.is_smooth or bool(self.data.settings["walled"][0])

    @property
    def is_smooth(self) -> bool:
        """Whether the gradient exists everywhere."""
        return True

    @property
    def separation_level(self) -> float:
        """The curvature below which an estimate has run to infinity; 0 if none can."""
        return 0.0

    @property
    def saturates(self) -> bool:
        """Whether a loss near zero means separation, as for a binary response."""
        return False

    @property
    def needs_dispersion(self) -> bool:
        """Whether model-based errors need an estimated `dispersion`."""
        return False

    @property
    def corrects_small_samples(self) -> bool:
        """Whether the default sandwich corrects for leverage and for the number of clusters."""
        return False

    @property
    def has_units(self) -> bool:
        """Whether the response has a unit of measurement, which changes the loss's curvature."""
        return False

    @property
    def prefers_firth(self) -> bool:
        """Whether maximum likelihood overstates effects enough to spoil their intervals."""
        return self.saturates

    @property
    def has_firth(self) -> bool:
        """Whether `firth_scores` exists."""
        return False

    @property
    def keeps_constants(self) -> bool:
        """Whether `deviance` is the D of the results' own criteria, constants and all."""
        return True

    @property
    def lacks_nuisance(self) -> bool:
        """Whether a pilot fit has yet to fill in `nuisance`."""
        return False

    def nuisance(self) -> dict[str, Any]:
        """Return the fields that a pilot fit may fill in."""
        return {}

    def with_nuisance(self, pilot: Callable[["Loss"], PilotFit]) -> Self:
        """Return this loss with its `nuisance` filled in; `pilot` fits any trial loss."""
        return self

    def reestimated(self, eta: Array) -> Self:
        """Return this loss with the `nuisance` that suits the fit `eta` best."""
        return self

    @property
    def outcome(self) -> str:
        """The kind of response, by which its predictions are measured."""
        return "numbers"

    @property
    def mean_link(self) -> Link:
        """The link between the linear predictor and what is predicted."""
        return IDENTITY

    def mean(self, eta: Array) -> Array:
        """Return the predictions."""
        return self.with_offset(eta)

    def risks(self, times: Sequence[float], fitted: Array, rows: Self, eta: Array) -> Array:
        """Return what is predicted for other `rows` and needs this loss's own fit: a row a kind."""
        return np.empty((0, len(rows.y)))

    def predictions(self, eta: Array, risks: Array) -> Array:
        """Return what a user expects as the rows' predictions."""
        return self.mean(eta)

    def usual_times(self) -> list[float]:
        """Return the times at which risks are calibrated, unless the user gives some."""
        return []

    def calibration_data(
        self, eta: Array, risks: Array, times: Sequence[float]
    ) -> list[tuple[Array, Array, Array]]:
        """Return for each calibration curve what is predicted, what is observed, and weights."""
        return [(self.mean(eta), self.y, self.weights)]

    def evaluate(self, eta: Array, keep: int = 0) -> tuple[float, Array]:
        """Return the mean loss and its derivative in `eta`."""
        score = np.empty(len(eta))
        value = self._entries[0](self.data, for_kernel(eta), score, keep)
        return value + float(self.data.settings["constant"][0]), score

    def score_size(self, eta: Array, score: Array) -> float:
        """Return the root mean square of an observation's part in the `score` at `eta`."""
        score = score.reshape(self.width, -1)
        return math.sqrt(self.total * np.vdot(score, score / self.weights))

    def total_of(self, function: Callable[..., float], eta: Array, *arguments: float) -> float:
        """Return `function(self, eta, *arguments)`, which is a sum over the rows."""
        return function(self, eta, *arguments)

    def ranges(self, columns: Block) -> Array:
        """Return each column's largest value less its smallest."""
        return ranges(columns)

    def value(self, eta: Array) -> float:
        """Return the mean loss."""
        return self.evaluate(eta)[0]

    def values(self, etas: Array) -> Array:
        """Return the mean loss at each row of `etas`."""
        values = np.empty(len(etas))
        evaluate_each(self.data, for_kernel(etas), np.empty(etas.shape[1]), values)
        return values

    def subgradient(self, eta: Array, free: Callable[[], Array]) -> Array:
        """Return a derivative in `eta`; at a kink, one orthogonal to the columns `free` gives."""
        return self.evaluate(eta)[1]

    def majorize(self, eta: Array) -> tuple[Array, Array]:
        """Return the score and curvature by row of a quadratic that is safe to step by."""
        return self.evaluate(eta)[1], self.curvature(eta)

    def plausible_dispersion(self, eta: Array, size: float) -> float:
        """For a model without a dispersion: 1, or the estimate where the data reject that."""
        return 1.0

    def misfit(self, eta: Array, size: float) -> "Misfit | None":
        """Say how the residuals vary, if that is clearly not as the family allows."""
        return None

    def dispersion(self, eta: Array, size: float) -> float:
        """Estimate the variance of the total score over the total information."""
        return 1.0

    @abstractmethod
    def deviance(self, scale: float | None) -> Deviance:
        """Return the criteria's D, for a dispersion that is fixed or (None) left to the loss."""

    def centre(self) -> float:
        """Return a value to take from the response and give to the intercept, for accuracy."""
        return 0.0

    def start(self) -> float | Array:
        """Return a first guess at the intercept."""
        return 0.0

    def row_order(self) -> Array | None:
        """Return the order of rows that is fastest to work in, if any is."""
        return None

    def classes(self) -> Array | None:
        """Return the labels by which folds are stratified."""
        return None

    def defect(self) -> str | None:
        """Say why no model can be fitted to these rows, if so."""
        if self.offset is None and self.y.min() == self.y.max():
            return f"the response is {self.y[0]:g} in every row"
        return None

    def held_out(
        self, train: Array, test: Array, train_counts: Array | None, test_counts: Array | None
    ) -> "HeldOut":
        """Return how the rows `test` score a fit to the rows `train`."""
        part = self.take(test, test_counts)
        return HeldOut(test, lambda etas: part.total * (part.values(etas) + part.floor), part.total)

    @abstractmethod
    def simulate(self, eta: Array, dispersion: float, rng: np.random.Generator) -> Self:
        """Return this loss with a response drawn from the fitted model."""

    def residuals(self, eta: Array) -> Array:
        """Return errors that are exchangeable under the model, for the residual bootstrap."""
        raise ValueError(
            'kind="residual" serves Gaussian and robust models only. Use "pairs" or "parametric".'
        )

    def with_residuals(self, eta: Array, residuals: Array) -> Self:
        """Return this loss with the response that has these `residuals`."""
        return replace(self, y=self.with_offset(eta) + residuals)


class HeldOut(NamedTuple):
    """The rows that must be predicted, and the total loss for each row of their predictions."""

    rows: Array
    totals: Callable[[Array], Array]
    weight: float


class Misfit(NamedTuple):
    """A variance that is not the family's."""

    ratio: float
    #: The families that would allow for it.
    families: tuple[str, ...]
    #: There are `var_weights`, which may be sampling weights in disguise.
    weighted: bool


class Units(NamedTuple):
    """A loss's data, written so that the independent units are rows or labelled sets of rows."""

    #: The row of the original behind each row, or None for the same rows.
    rows: Array | None
    loss: Loss
    #: Codes from 0; None if each observation stands alone.
    labels: Array | None


def for_kernel(values: Array) -> Array:
    """Return floats in the one layout that kernels are compiled for."""
    values = np.ascontiguousarray(values, float)
    return values if values.flags.writeable else values.copy()
