"""The types of public arguments and results."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike as ArrayLike
from scipy.sparse import sparray, spmatrix

from penreg._typing import Array
from penreg.penalties import Penalty
from penreg.tuning.base import Rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:  # matplotlib is an extra, and slow to import
    Axes, Figure = type("Axes", (), {}), type("Figure", (), {})


class Frame(Protocol):
    """A pandas or polars frame, or a pyarrow table."""

    @property
    def columns(self) -> Any:
        """Its columns, or their names."""


Data: TypeAlias = Frame | Mapping[str, object] | ArrayLike | sparray | spmatrix
#: A value for each row, or the name of the column that holds them.
PerRow: TypeAlias = str | ArrayLike | Sequence[Hashable] | None
#: Results are labelled if the input was.
Vector: TypeAlias = pd.Series | Array
Table: TypeAlias = pd.DataFrame | Array
Hypotheses: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]

PenaltyLike: TypeAlias = Literal["tlp", "lasso", "alasso", "scad", "mcp", "ridge"] | str | Penalty
RuleLike: TypeAlias = Literal["auto", "ebic", "bic", "aic", "cp", "gcv", "cv", "cr"] | str | Rule
Lam: TypeAlias = float | Sequence[float] | Array | None
Names: TypeAlias = str | Iterable[str] | None
PenaltyWeights: TypeAlias = Mapping[str, float] | Sequence[float] | Vector | None
GroupBy: TypeAlias = Literal["terms"] | Mapping[str, Hashable] | Sequence[Hashable] | Vector | None
Scale: TypeAlias = float | Literal["X2"] | None
Method: TypeAlias = Literal["shooting", "lqa", "lsa"]
CovType: TypeAlias = Literal["sandwich", "nonrobust", "fan_li", "HC0", "HC1", "HC3", "cluster"]
Missing: TypeAlias = Literal["drop", "raise"]
Interval: TypeAlias = tuple[float | None, float | None]
Bounds: TypeAlias = Interval | Mapping[str, Interval] | None
