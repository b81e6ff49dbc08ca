"""Call the compiled driver: give it room, keep Ctrl-C alive, and collect its fits."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from penreg._parallel import stop_if_cancelled
from penreg._typing import Array
from penreg.losses import data
from penreg.losses.base import Loss
from penreg.penalties import kernels as penalty
from penreg.penalties.base import Form
from penreg.solvers import dual
from penreg.solvers.compiled import driver, state, working_set
from penreg.solvers.compiled.shooting import VECTOR_ROWS, QuadraticModel
from penreg.solvers.compiled.state import (
    CONVERGED,
    PAST,
    SATURATED,
    SKIPPED,
    Columns,
    Lanes,
    Output,
)

#: A design of at most this many elements stays in cache, where blocks of lam gain nothing.
SMALL = 50_000
MAX_STEPS = 200
_LANES = 8  # more would share a pass over the data, but differ too much to share a Hessian
_QUICK = 5e8  # a measure of work that ends well within a second
#: Stands for an estimate of exactly zero that no penalty put there, and which so counts as kept.
KEPT_ZERO = 1e-150


class PathLimits(NamedTuple):
    """When a path ends early; see `state.RUN`."""

    max_size: float = math.inf
    saturated: float = -math.inf
    loss_factor: float = 0.0
    logarithmic: bool = False
    column_cost: float = 0.0
    least: float = 0.0


@dataclass(eq=False)
class Solution:
    """One solution, in standardized coordinates."""

    coef: Array
    loss: float
    violation: float = 0.0
    status: int = CONVERGED
    lam: float = 0.0
    shape: float = math.nan
    #: Columns left out as linear combinations of earlier ones.
    aliased: Array = field(default_factory=lambda: np.empty(0, int))
    #: Columns whose estimates run to infinity.
    separated: Array = field(default_factory=lambda: np.empty(0, int))
    #: These are Firth's estimates, which are finite even so.
    firth: bool = False

    @property
    def converged(self) -> bool:
        """Whether this is a finite solution that meets its optimality conditions."""
        return self.status == CONVERGED and not len(self.separated)


@dataclass(eq=False)
class SolutionPath:
    """Many solutions. `coef` has one row a fit, and covers only `columns`."""

    columns: Array
    coef: Array
    loss: Array
    violation: Array
    status: Array
    lam: Array
    shape: Array
    #: Each fit's place in the grid: which shape, and which lam.
    branch: Array
    step: Array

    def __len__(self) -> int:
        return len(self.loss)

    @property
    def size(self) -> Array:
        """The number of non-zero coefficients of each fit."""
        return np.count_nonzero(self.coef, axis=1)

    def fit(self, row: int, p: int) -> Solution:
        """Return one fit, with all `p` coefficients."""
        coef = np.zeros(p)
        coef[self.columns] = self.coef[row]
        facts = (self.loss, self.violation, self.status, self.lam, self.shape)
        return Solution(coef, *(values[row].item() for values in facts))

    def select(self, rows: Any) -> Self:
        """Return some of the fits."""
        return type(self)(self.columns, *(getattr(self, f.name)[rows] for f in fields(self)[1:]))

    def put(self, row: int, fit: Solution) -> None:
        """Replace one fit."""
        new = np.setdiff1d(np.flatnonzero(fit.coef), self.columns, assume_unique=True)
        if len(new):
            self.columns = np.append(self.columns, new)
            self.coef = np.pad(self.coef, ((0, 0), (0, len(new))))
        self.coef[row] = fit.coef[self.columns]
        self.loss[row], self.violation[row], self.status[row] = fit.loss, fit.violation, fit.status

    @classmethod
    def of(cls, fits: Sequence[Solution]) -> Self:
        """Gather single fits as one branch."""
        columns = np.unique(np.concatenate([np.flatnonzero(fit.coef) for fit in fits]))
        names = ("loss", "violation", "status", "lam", "shape")
        facts = {name: np.array([getattr(fit, name) for fit in fits]) for name in names}
        coef, steps = np.array([fit.coef[columns] for fit in fits]), np.arange(len(fits))
        return cls(columns, coef, **facts, branch=np.zeros_like(steps), step=steps)

    @classmethod
    def join(cls, branches: Sequence[Self]) -> Self:
        """Gather paths of one branch each."""
        if len(branches) == 1:
            return branches[0]
        columns = np.unique(np.concatenate([part.columns for part in branches]))
        blocks = [np.zeros((len(part), len(columns))) for part in branches]
        for number, (part, block) in enumerate(zip(branches, blocks, strict=True)):
            block[:, np.searchsorted(columns, part.columns)] = part.coef
            part.branch[:] = number
        rest = (np.concatenate([getattr(b, f.name) for b in branches]) for f in fields(cls)[2:])
        return cls(columns, np.vstack(blocks), *rest)


class PathRequest(NamedTuple):
    """A path to solve, apart from the data."""

    specs: Array
    form: Form
    lams: Array
    tols: Array
    start: Array
    #: The shapes to report; for TLP, the values of tau to solve.
    shapes: Sequence[float] = (math.nan,)
    limits: PathLimits = PathLimits()
    max_steps: int = MAX_STEPS
    resume: bool = False
    curvature: float = 1.0
    lead_in: int = 0


def solve_path(columns: Columns, loss: Loss, request: PathRequest) -> SolutionPath:
    """Solve `request` at each of its values of `lam`, in order."""
    p, n = columns.data.shape
    seated, usual = _first_columns(request), min(4 * n + 200, 2100)
    # Only a ridge part keeps many more columns than rows, and only it gives a smooth dual.
    ridged = request.lams[-1] > 0 and request.specs["ridge"].any()
    most = max(usual, 2 * n) if ridged else math.inf
    needed, room = len(seated), min(p, max(2 * len(seated), usual))
    while needed <= most:
        if (output := _follow(columns, loss, request, seated, room)) is not None:
            return _collect(output, loss, request)
        needed, room = room + 1, min(p, 2 * room)
    return _collect(_follow_dual(columns, loss, request), loss, request)


def _follow_dual(columns: Columns, loss: Loss, request: PathRequest) -> Output:
    """Do the driver's work without a Hessian of the columns."""
    solver = dual.Solver(columns, loss, request.specs, request.start)
    coef, outcomes = (
        np.zeros((len(request.lams), len(request.start))),
        np.zeros(len(request.lams), state.OUTCOME),
    )
    for step, (lam, tol) in enumerate(zip(request.lams, request.tols, strict=True)):
        outcomes[step] = solver.solve(lam, tol, request.max_steps)
        coef[step] = solver.coef
        if outcomes["loss"][step] < request.limits.saturated:
            outcomes["status"][step] = SATURATED
            break
    used = coef.any(axis=0) | (request.specs["weight"] == 0)[columns.order]
    place = np.where(used, used.cumsum() - 1, -1)[columns.position]
    return Output(coef[None, :, used], outcomes[None], place)


def _collect(output: Output, loss: Loss, request: PathRequest) -> SolutionPath:
    """Gather the fits that the driver has recorded."""
    made = output.outcomes["status"] != SKIPPED
    (branch, step), (used,) = made.nonzero(), (output.place >= 0).nonzero()
    coef, lams = output.coef[..., : len(used)][made].take(output.place[used], 1), request.lams[step]
    if not loss.is_smooth:  # the multipliers leave dust at a degenerate vertex
        coef[np.abs(coef) < 1e-9 * loss.data.settings["scale"][0]] = 0.0
    weights = request.specs["weight"][used]
    unshrunk = weights == 0
    if request.lams[-1] == 0:
        unshrunk = unshrunk | ((lams == 0)[:, None] & (weights < math.inf))
    coef[unshrunk & (coef == 0)] = KEPT_ZERO
    facts = {name: output.outcomes[name][made] for name in state.OUTCOME.names or ()}
    shapes = np.array(request.shapes)[branch]
    return SolutionPath(used, coef, **facts, lam=lams, shape=shapes, branch=branch, step=step)


def _first_columns(request: PathRequest) -> Array:
    """Return the columns that start in the working set, with each group together."""
    specs = request.specs
    wanted = (request.start != 0) | (specs["weight"] == 0)
    if request.lams[0] == 0:
        wanted |= specs["weight"] < math.inf
    if specs["size"].max() == 1:
        return wanted.nonzero()[0]
    seated = np.flatnonzero(np.isin(specs["head"], specs["head"][wanted]))
    return seated[np.argsort(specs["head"][seated], kind="stable")]


def _lane_count(p: int, n: int, loss: Loss, request: PathRequest) -> int:
    """Return how many values of lam to advance together."""
    sequential = request.form.kind not in (penalty.LINEAR, penalty.TRUNCATED) or not loss.is_smooth
    if sequential or n * p <= SMALL:
        return 1
    # Lanes are as long as the columns, so on large data they are kept to a share of the design.
    spare = p // 8 - 3 * loss.shift_invariant  # Cox's own arrays take some of that
    return min(_LANES, max(spare, 2_000_000 // n, 2), len(request.lams))


def _workspace(p: int, n: int, count: int, room: int) -> tuple[Lanes, QuadraticModel]:
    rows = count + 2
    lanes = Lanes(
        info=np.zeros(rows, state.LANE),
        pieces=np.empty((count, room), penalty.PIECE),
        coef=np.zeros((rows + count + PAST, room)),
        trial=np.zeros((count, room)),
        gradient=np.zeros((rows + PAST, p)),
        score=np.empty((rows, n)),
        panel=np.empty((max(rows, min(32, room, max(p // 10, 2_000_000 // n))), n)),
        excess=np.zeros(p),
    )
    lanes.info["loss"] = math.inf
    model = QuadraticModel(  # descent reads up to three places past its last column
        hessian=np.empty((room, room)),
        vectors=np.zeros((VECTOR_ROWS, room + 3)),
        factor=np.empty(room * room),
        active=np.empty(room + 3, np.int64),
        status=np.zeros(1, np.int32),
    )
    return lanes, model


def _follow(
    columns: Columns, loss: Loss, request: PathRequest, seated: Array, room: int
) -> Output | None:
    """Run the driver with room for this many working columns; None if that is too few."""
    stop_if_cancelled()
    p, n = columns.data.shape
    lanes, model = _workspace(p, n, _lane_count(p, n, loss, request), room)
    runs = np.zeros(1, state.RUN)
    run = runs[0]
    names = (
        *Form._fields,
        *PathLimits._fields,
        "max_steps",
        "resume",
        "curvature",
        "best",
        "stale",
    )
    values = (
        *request.form,
        *request.limits,
        request.max_steps,
        request.resume,
        request.curvature,
        math.inf,
        True,
    )
    for name, value in zip(names, values, strict=True):
        run[name] = value
    run["lead_in"] = request.lead_in
    run["working"] = run["watched"] = run["recorded"] = len(seated)
    working_set.seat(columns, seated, lanes.gradient, lanes.excess)
    lanes.coef[len(lanes.info) - 1, : len(seated)] = request.start[seated]
    if not loss.is_smooth:
        loss.data.rows[data.EXTRA] = 0.0

    taus = (
        np.array(request.shapes, float) if request.form.kind == penalty.TRUNCATED else np.zeros(1)
    )
    fits = (len(taus), len(request.lams))
    output = Output(np.zeros((*fits, room)), np.zeros(fits, state.OUTCOME), np.full(p, -1))
    output.place[seated] = np.arange(len(seated))
    grid = np.array([request.lams, request.tols], float)
    arguments = (loss.data, columns, request.specs, lanes, model, grid, taus, output)
    work = n * p * min(p, 100) * output.outcomes.size * (1 if loss.is_smooth else 30)
    if work < _QUICK:
        driver.follow_path(runs, *arguments)
    else:
        if not getattr(
            driver.follow_path, "signatures", True
        ):  # compile here, where Ctrl-C stops it
            driver.follow_path(runs, *arguments[:5], np.empty((2, 0)), *arguments[6:])
        _interruptibly(runs, arguments)
    return None if run["full"] else output


def _interruptibly(runs: Array, arguments: tuple[Any, ...]) -> None:
    """Run the driver in a thread, since Python handles no signal while compiled code runs."""
    finished = threading.Event()

    def work() -> None:
        try:
            driver.follow_path(runs, *arguments)
        finally:
            finished.set()

    thread = threading.Thread(target=work, daemon=True)
    try:
        thread.start()
        while not finished.wait(0.2):
            stop_if_cancelled()
    finally:
        runs["interrupted"] = True
        if thread.ident is not None:
            finished.wait()
