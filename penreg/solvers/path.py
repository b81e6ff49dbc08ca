"""Call the compiled driver: give it room, keep Ctrl-C alive, and collect its fits."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from penreg._limits import check_dense
from penreg._parallel import stop_if_cancelled
from penreg._typing import Array
from penreg.losses import data
from penreg.losses.base import Loss
from penreg.matrices.base import Matrix
from penreg.penalties import kernels as penalty
from penreg.penalties.base import Form
from penreg.solvers import dual
from penreg.solvers.compiled import blocks, direct, driver, state
from penreg.solvers.compiled.quadratic import quadratic
from penreg.solvers.compiled.state import CONVERGED, PAST, SATURATED, SKIPPED, Lanes, Output
from penreg.solvers.linear import ridge_path
from penreg.solvers.solutions import SolutionPath

#: A design of at most this many elements stays in cache, where blocks of lam gain nothing.
SMALL = 50_000
MAX_STEPS = 200
_LANES = 8  # more would share a pass over the data, but differ too much to share a Hessian
_SPARSE_HESSIAN, _EIGEN = 600, 2000  # the most columns
_STORED = 25_000_000  # coefficients of a path, at first
_QUICK = 5e8  # a measure of work that ends well within a second


class PathLimits(NamedTuple):
    """When a path ends early; see `state.RUN`."""

    max_size: float = math.inf
    saturated: float = -math.inf
    loss_factor: float = 0.0
    logarithmic: bool = False
    column_cost: float = 0.0
    least: float = 0.0
    best: float = math.inf
    #: Any fit that cannot win may be left out, and not only the last ones.
    may_skip: bool = False

    def goes_on(self, fits: SolutionPath) -> Array:
        """Mark the fits after which the driver would go on."""
        least_score = self.loss_factor * self.least + self.column_cost * (0.9 * fits.size - 3.0)
        return (
            (fits.status != SATURATED) & (fits.size <= self.max_size) & (least_score <= self.best)
        )

    def after(self, fits: SolutionPath) -> "PathLimits":
        """Return the limits for the rest of a path that has begun with `fits`."""
        if not self.column_cost > 0:
            return self
        with np.errstate(divide="ignore", invalid="ignore"):
            losses = np.log(fits.loss) if self.logarithmic else fits.loss
        scores = self.loss_factor * losses + self.column_cost * fits.size
        return self._replace(best=float(np.fmin.reduce(scores, initial=self.best)))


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


def solve_path(matrix: Matrix, loss: Loss, request: PathRequest) -> SolutionPath:
    """Solve `request` at each of its values of `lam`, in order."""
    if loss.is_summed and matrix.p:
        return cast(Any, loss).solve(matrix, request)
    output = _follow_ridge(matrix, loss, request) if matrix.p else _follow_nothing(loss, request)
    if matrix.prefers_columns and not loss.has_multipliers and request.form.kind != penalty.POWER:
        output = output or _follow_sparse(matrix, loss, request)
    return _collect(output or _follow_by_hessian(matrix, loss, request), loss, request)


def _follow_nothing(loss: Loss, request: PathRequest) -> Output:
    """Do the driver's work for a Cox model without columns."""
    outcomes = np.zeros((len(request.shapes), len(request.lams)), state.OUTCOME)
    outcomes["loss"], outcomes["status"] = loss.value(np.zeros(len(loss.y))), CONVERGED
    return Output(np.empty((*outcomes.shape, 0)), outcomes, np.empty(0, int), np.ones(1, bool))


def _has_dual(request: PathRequest) -> bool:
    """Only a ridge part keeps many more columns than rows, and only it gives a smooth dual."""
    plain = request.form.kind == penalty.LINEAR and not _is_bounded(request.specs).any()
    return bool(plain and request.lams[-1] > 0 and request.specs["ridge"].any())


def _is_bounded(specs: Array) -> Array:
    return (specs["lower"] > -math.inf) | (specs["upper"] < math.inf)


def _follow_by_hessian(matrix: Matrix, loss: Loss, request: PathRequest) -> Output:
    """Run the driver with room for as many working columns as it turns out to need."""
    seated, usual = _first_columns(request), min(4 * matrix.n + 200, 2100)
    most = max(usual, 2 * matrix.n) if _has_dual(request) else math.inf
    needed, room = len(seated), min(matrix.p, max(2 * len(seated), usual))
    while needed <= most:
        check_dense(room, room, "The Hessian of the columns in play")
        if (output := _follow(matrix, loss, request, seated, room)) is not None:
            return output
        needed, room = room + 1, min(matrix.p, 2 * room)
    return _follow_dual(matrix, loss, request)


def _follow_sparse(matrix: Matrix, loss: Loss, request: PathRequest) -> Output | None:
    """Run the driver with no large Hessian; None if that stalls, and there is room for one."""
    seated, specs = _first_columns(request), request.specs
    # A Hessian pays for one exact solve, and gives a concave path the optima of dense data.
    plain = request.form.kind in (penalty.LINEAR, penalty.TRUNCATED) and len(request.lams) > 1
    if len(seated) <= _SPARSE_HESSIAN and not (plain and specs["size"].max() == matrix.width):
        room = min(matrix.p, max(2 * len(seated), _SPARSE_HESSIAN))
        if (output := _follow(matrix, loss, request, seated, room)) is not None:
            return output
    room, output = max(2 * len(seated), _STORED // len(request.lams) // len(request.shapes)), None
    while output is None:
        output = _follow(matrix, loss, request, seated, min(room, matrix.p), directly=True)
        room *= 3
    side = min(np.count_nonzero(output.place >= 0), matrix.n if _has_dual(request) else math.inf)
    stalled = ~np.isin(output.outcomes["status"], (CONVERGED, SATURATED, SKIPPED))
    return None if stalled.any() and side <= _EIGEN else output


def _follow_ridge(matrix: Matrix, loss: Loss, request: PathRequest) -> Output | None:
    """Do the driver's work in closed form, if this is a least squares ridge and digits suffice."""
    specs, lams = request.specs, request.lams
    if not (loss.is_quadratic and len(lams) > 1 and _has_dual(request)):
        return None
    (used,) = (specs["weight"] < math.inf).nonzero()
    if specs["weight"][used].any() or len(used) > min(2 * matrix.n, _EIGEN):
        return None
    data, ridge, eta = matrix.part(used), specs["ridge"][used], np.zeros(matrix.n)
    gram, scores = loss.information(eta, data), -(data @ loss.evaluate(eta)[1])
    coef, outcomes = ridge_path(gram, scores, ridge, lams), np.zeros(len(lams), state.OUTCOME)
    outcomes["violation"] = np.abs(coef @ gram + lams[:, None] * ridge * coef - scores).max(axis=1)
    if not (outcomes["violation"] <= request.tols).all():
        return None
    outcomes["loss"] = [loss.value(row @ data) for row in coef]
    outcomes["status"], place = CONVERGED, np.full(matrix.p, -1)
    place[used] = np.arange(len(used))
    return Output(coef[None], outcomes[None], place, np.ones(1, bool))


def _follow_dual(matrix: Matrix, loss: Loss, request: PathRequest) -> Output:
    """Do the driver's work without a Hessian of the columns."""
    solver, count = dual.DualSolver(matrix, loss, request.specs, request.start), len(request.lams)
    coef, outcomes = np.zeros((count, matrix.p)), np.zeros(count, state.OUTCOME)
    for step, (lam, tol) in enumerate(zip(request.lams, request.tols, strict=True)):
        outcomes[step] = solver.solve(lam, tol, request.max_steps)
        coef[step] = solver.coef
        if outcomes["loss"][step] < request.limits.saturated:
            outcomes["status"][step] = SATURATED
            break
    used = coef.any(axis=0) | (request.specs["weight"] == 0)
    place = np.where(used, used.cumsum() - 1, -1)
    return Output(coef[None, :, used], outcomes[None], place, np.ones(1, bool))


def _collect(output: Output, loss: Loss, request: PathRequest) -> SolutionPath:
    """Gather the fits that the driver has recorded."""
    made = output.outcomes["status"] != SKIPPED
    (branch, step), (used,) = made.nonzero(), (output.place >= 0).nonzero()
    coef = output.coef[..., : len(used)][made].take(output.place[used], 1)
    if not loss.is_smooth:  # the multipliers leave dust at a degenerate vertex
        coef[np.abs(coef) < 1e-9 * loss.data.settings["scale"][0]] = 0.0
    specs, lams = request.specs[used], request.lams[step]
    weights, loose = specs["weight"], (specs["lower"] < 0) & (specs["upper"] > 0)
    kept = (coef != 0) | ((weights == 0) & (loose | (specs["ridge"] == 0)))
    if request.lams[-1] == 0:
        kept[lams == 0] |= (weights < math.inf) & loose
    facts = {name: output.outcomes[name][made] for name in state.OUTCOME.names or ()}
    shapes = np.array(request.shapes)[branch]
    return SolutionPath(used, coef, kept, **facts, lam=lams, shape=shapes, branch=branch, step=step)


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


def _lane_count(matrix: Matrix, loss: Loss, request: PathRequest) -> int:
    """Return how many values of lam to advance together."""
    (p, n), kind = matrix.shape, request.form.kind
    sequential = kind not in (penalty.LINEAR, penalty.TRUNCATED) or loss.has_multipliers
    if sequential or matrix.is_sparse or n * p <= SMALL:
        return 1
    # Lanes are as long as the columns, so on large data they are kept to a share of the design.
    spare = p // 12 - 5 * loss.shift_invariant  # Cox's own arrays take some of that
    # TLP's unshrunk fits differ too much to share their work, unless rows are plentiful.
    most = min(max(n // (5 * p), 2), _LANES) if kind == penalty.TRUNCATED else _LANES
    return min(most, max(spare, 2_000_000 // n, 2), len(request.lams))


def _lanes(p: int, n: int, count: int, room: int, panel: int, coarse: bool) -> Lanes:
    rows = count + 2
    lanes = Lanes(
        info=np.zeros(rows, state.LANE),
        pieces=np.empty((count, room + 1), penalty.PIECE),
        coef=np.zeros((rows + count + PAST, room)),
        trial=np.zeros((count, room)),
        gradient=np.zeros((rows + PAST, p)),
        score=np.empty((rows, n)),
        panel=np.empty((max(rows, panel), n)),
        single=np.empty((count, n * coarse), np.float32),
        excess=np.zeros(p),
    )
    lanes.info["loss"] = math.inf
    return lanes


def _follow(
    matrix: Matrix,
    loss: Loss,
    request: PathRequest,
    seated: Array,
    room: int,
    directly: bool = False,
) -> Output | None:
    """Run the driver with room for this many working columns; None if that is too few."""
    stop_if_cancelled()
    (p, n), form, columns = matrix.shape, request.form, matrix.for_kernel(seated)
    panel = 0 if directly else min(32, room, max(p // 20 * (not matrix.is_sparse), 2_000_000 // n))
    lanes = _lanes(
        p,
        n,
        1 if directly else _lane_count(matrix, loss, request),
        room,
        panel,
        len(columns.coarse) > 0,
    )
    model = quadratic(room, len(columns.source.values) * (matrix.width == 1) if directly else None)
    run = (runs := np.zeros(1, state.RUN))[0]
    own = {name: getattr(request, name) for name in ("max_steps", "resume", "curvature", "lead_in")}
    for name, value in (form._asdict() | request.limits._asdict() | own).items():
        if name != "may_skip":
            run[name] = value
    run["stale"] = True
    run["direct"] = (
        (direct if matrix.width == 1 else blocks).descend.address(direct.TAKES) if directly else 0
    )
    run["working"] = run["watched"] = run["recorded"] = len(seated)
    lanes.coef[len(lanes.info) - 1, : len(seated)] = request.start[seated]
    if loss.has_multipliers:
        loss.data.rows[data.EXTRA] = 0.0

    taus = np.array(request.shapes, float) if form.kind == penalty.TRUNCATED else np.zeros(1)
    outcomes, place = np.zeros((len(taus), len(request.lams)), state.OUTCOME), np.full(p, -1)
    place[seated] = np.arange(len(seated))
    output = Output(np.zeros((*outcomes.shape, room)), outcomes, place, np.ones(len(taus), bool))
    grid = np.array([request.lams, request.tols], float)
    arguments = (runs, loss.data, columns, request.specs, lanes, model, grid, taus, output)
    follow = driver.follow_path.ready_for(*arguments)  # compile here, where Ctrl-C stops it
    if n * p * min(p, 100) * outcomes.size * (1 if loss.is_smooth else 30) < _QUICK:
        follow(*arguments)
    else:
        _interruptibly(partial(follow, *arguments), runs)
    return None if run["full"] else output


def _interruptibly(follow: Callable[[], None], runs: Array) -> None:
    """Run the driver in a thread, since Python handles no signal while compiled code runs."""
    finished = threading.Event()

    def work() -> None:
        try:
            follow()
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
