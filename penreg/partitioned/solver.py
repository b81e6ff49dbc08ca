"""Solve a path on a loss that is known only at some points.

Each fit is the ordinary solver's, on the quadratic at the nearest known point. It is exact once the
true gradient there meets its optimality conditions; until then it is a wish.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from penreg._typing import Array
from penreg.partitioned.view import Expansion, View
from penreg.penalties import kernels
from penreg.penalties.base import Form
from penreg.solvers.compiled.state import CONVERGED, SATURATED, UNCONVERGED
from penreg.solvers.path import PathLimits, PathRequest, solve_path
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.solvers.unpenalized import Surface, quadratic_surface

_MOST_ROUNDS = 50  # of TLP's free sets
_SAFETY = 4.0  # on the estimated errors


@dataclass(eq=False)
class _Draft:
    """A solution under one quadratic."""

    fit: Solution
    near: Expansion
    is_exact: bool
    #: Estimates of the error of its loss, and of each coefficient.
    loss_error: float
    errors: Array
    violation: float = 0.0


class PathSolver:
    """One request, on columns that `mapping` turns into reference units."""

    def __init__(self, view: View, mapping: Array, offset: Array, request: PathRequest) -> None:
        self._view, self._mapping, self._offset, self._request = view, mapping, offset, request
        self._surfaces: dict[tuple[int, int], Surface] = {}
        self._hessians: dict[int, tuple[Array, Array]] = {}
        self._usable = request.specs["weight"] < math.inf
        self._key = hash((mapping.tobytes(), offset.tobytes()))

    def _point(self, coef: Array) -> Array:
        return coef @ self._mapping + self._offset

    def _hessian(self, near: Expansion) -> tuple[Array, Array]:
        """Return the Hessian of the request's columns, and the roots of its inverse's diagonal."""
        if near.anchor not in self._hessians:
            hessian = self._mapping @ near.hessian @ self._mapping.T
            # A little more keeps a step finite where separation has flattened the loss.
            hessian.flat[:: len(hessian) + 1] += 1e-14 * hessian.trace() / len(hessian) + 1e-300
            self._hessians[near.anchor] = (
                hessian,
                np.sqrt(np.abs(np.linalg.inv(hessian).diagonal())),
            )
        return self._hessians[near.anchor]

    def _surface(self, near: Expansion) -> Surface:
        if (key := (near.place, near.anchor)) not in self._surfaces:
            value, gradient = near.at(self._offset)
            self._surfaces = dict([*self._surfaces.items()][-20:])
            self._surfaces[key] = quadratic_surface(
                self._hessian(near)[0], self._mapping @ gradient, value
            )
        return self._surfaces[key]

    def _solve(self, specs: Array, form: Form, step: int, start: Array, guess: Array) -> _Draft:
        """Solve at one lam from `start`, first under the quadratic that is nearest to `guess`."""
        view, request = self._view, self._request
        tol = max(request.tols[step], view.floor)
        key = (request.lams[step], tol, hash(specs.tobytes()), form, self._key)
        last = view.drafts.get(key)
        if last and last.is_exact and form == Form():  # convex, so the start does not matter
            return last
        near = view.near(self._point(last.fit.coef if last else guess))
        own = PathRequest(
            specs, form, request.lams[step : step + 1], np.array([0.01 * tol]), start,
            max_steps=request.max_steps, resume=True, curvature=request.curvature,
        )  # fmt: skip
        tried, drafts = Counter[tuple[int, int]](), []
        while tried[near[:2]] < 2:  # twice, as a concave step may leave for another minimum
            tried[near[:2]] += 1
            fit = solve_path(*self._surface(near), own).fit(0, len(start))
            draft, own = self._judged(fit, near, tol), own._replace(start=fit.coef)
            near = view.near(point := self._point(fit.coef))
            is_known = not draft.is_exact and view.points.distances(point, near.point) < 1e-11
            drafts.append((is_known, draft.violation, draft))
            if draft.is_exact or near[:2] == draft.near[:2]:
                break
        else:  # in a circle, go on from the best point that would be news
            draft = min(drafts, key=lambda each: each[:2])[2]
        view.drafts[key] = draft
        return draft

    def _judged(self, fit: Solution, used: Expansion, tol: float) -> _Draft:
        """Say how far a solution under the quadratic `used` may be from the true one."""
        view, point = self._view, self._point(fit.coef)
        (value, gradient), doubt = used.at(point), view.doubt(used, point)
        change = gradient - used.gradient
        violation = float(np.abs(self._mapping @ change)[self._usable].max(initial=0.0))
        squares = abs(float(change @ (point - used.point)))
        fit = replace(fit, loss=max(value, 0.0), violation=0.0, status=CONVERGED, free=fit.free[:0])
        if violation <= tol or view.points.planner.has_given_up:
            fit.violation, fit.status = violation, CONVERGED if violation <= tol else UNCONVERGED
        errors = _SAFETY * doubt * math.sqrt(squares) * self._hessian(used)[1]
        return _Draft(fit, used, violation <= tol, _SAFETY * doubt * squares, errors, violation)

    def _truncated(
        self, draft: _Draft, step: int, tau: float, known: dict[bytes, _Draft], last: Array
    ) -> tuple[_Draft, list[_Draft]]:
        """Run TLP's algorithm from `draft`; also return the steps that are in doubt."""
        specs, doubtful = self._request.specs, []
        for _ in range(_MOST_ROUNDS):
            sizes, errors = (
                np.sqrt(np.bincount(specs["head"], values**2))[specs["head"]]
                for values in (draft.fit.coef, draft.errors)
            )
            gaps = np.where(specs["weight"] > 0, sizes - tau * specs["knot"], -math.inf)
            doubtful += [draft] * bool((np.abs(gaps) < errors).any())
            if (key := (gaps > 0).tobytes()) not in known:
                own = specs.copy()
                own["weight"][gaps > 0] = 0.0
                known[key] = self._solve(own, Form(), step, draft.fit.coef, last)
            if known[key] is draft:
                break
            draft = known[key]
        return draft, doubtful

    def _drafts(self) -> list[tuple[int, int, _Draft, list[_Draft]]]:
        """Return for each fit its branch and step, its draft, and the doubtful steps behind it."""
        request, found = self._request, []
        truncated, limits = request.form.kind == kernels.TRUNCATED, request.limits
        form, start = Form() if truncated else request.form, request.start
        latest = dict.fromkeys(range(len(request.shapes) if truncated else 1), start)
        for step in range(len(request.lams)):
            known = {}
            if truncated and request.resume:
                first = _Draft(
                    Solution(start, 0.0), self._view.near(self._point(start)), True, 0.0, 0 * start
                )
            else:
                first = known[bytes(len(start))] = self._solve(
                    request.specs, form, step, start, start
                )
            start = first.fit.coef
            for branch, last in list(latest.items()) if step >= request.lead_in * truncated else ():
                draft, doubtful = first, list[_Draft]()
                if truncated:
                    draft, doubtful = self._truncated(
                        first, step, request.shapes[branch], known, last
                    )
                found.append((branch, step, draft, doubtful))
                latest[branch] = draft.fit.coef
                if draft.fit.loss < limits.saturated or draft.fit.size > limits.max_size:
                    del latest[branch]
            if not latest:
                break
        return sorted(found, key=lambda each: each[:2])

    def solve(self) -> SolutionPath:
        """Return the path. Under a criterion, it lacks the fits that cannot win."""
        request, view = self._request, self._view
        if view.is_quadratic:
            return solve_path(*self._surface(view.near(self._offset)), request)
        found = self._drafts()
        wanted = _contenders(request.limits, [draft for _, _, draft, _ in found])
        found, fits = [each for each, keep in zip(found, wanted, strict=True) if keep], []
        for branch, step, draft, doubtful in found:
            for each in (draft, *doubtful):
                if not each.is_exact:
                    view.wish(each.near, self._point(each.fit.coef), curved=len(request.lams) == 1)
            lam, specs = request.lams[step], request.specs
            loose = (specs["lower"] < 0) & (specs["upper"] > 0)
            free = (specs["weight"] == 0) & (loose | (specs["ridge"] == 0)) | (
                self._usable & loose & (lam == 0)
            )
            fit = replace(
                draft.fit, lam=lam, shape=request.shapes[branch], free=np.flatnonzero(free)
            )
            fits.append(
                replace(fit, status=SATURATED) if fit.loss < request.limits.saturated else fit
            )
        path = SolutionPath.of(fits)
        path.branch, path.step = np.array([each[:2] for each in found]).T
        return path


def _contenders(limits: PathLimits, drafts: list[_Draft]) -> Array:
    """Mark the fits whose score could be the best, if they were exact and had a column less."""
    if not limits.may_skip:
        return np.ones(len(drafts), bool)
    losses, errors, sizes = np.array([(d.fit.loss, d.loss_error, d.fit.size) for d in drafts]).T
    if limits.logarithmic:
        losses, errors = np.log(losses + 1e-300), errors / (losses + 1e-300)
    scores, errors = (
        limits.loss_factor * losses + limits.column_cost * sizes,
        limits.loss_factor * errors,
    )
    best = (scores + errors)[sizes <= (limits.max_size - 3) / 1.1 + 1e-9].min(initial=math.inf)
    return scores - errors <= best + 1.5 * limits.column_cost
