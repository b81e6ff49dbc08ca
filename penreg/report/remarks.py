"""Word what a fit has found: warnings to raise, and notes for its summary."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from penreg import exceptions
from penreg._messages import listing
from penreg._typing import Array
from penreg.fitting.pilot import Pilot
from penreg.fitting.search import Choice, SolvedGrid
from penreg.inference.sandwich import Covariance
from penreg.solvers.compiled.state import CONVERGED, UNCONVERGED
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution
from penreg.tuning.base import Curve
from penreg.tuning.criteria import GCV, Cp, Criterion, exact_loss
from penreg.tuning.cross_validation import CV


class Remark(NamedTuple):
    """A note for the summary; with a category, a warning too."""

    text: str
    category: type[Warning] | None = None


_ALERTS = {
    "aliased": Remark(
        "Left out as linear combinations of earlier columns: {}. {}", exceptions.CollinearityWarning
    ),
    "initial separated": Remark(
        "The unpenalized fit shows separation in {}, so it gives no finite adaptive weights. "
        'Pass AdaptiveLasso(initial="ridge") to do without it.',
        exceptions.SeparationWarning,
    ),
    "folds unconverged": Remark(
        "Some fits inside the folds did not converge.", exceptions.ConvergenceWarning
    ),
    "screened region": Remark(
        "Screening has spent the data, so the confidence region does not have its level and "
        'keeps noise. Use tune="auto", which counts the columns before screening.',
        exceptions.TuningWarning,
    ),
    "swap search": Remark(
        "There are too many columns to search all subsets, so the search is not exact: it adds, "
        "drops and swaps columns, starting from the TLP path. A better subset may exist."
    ),
    "subsets unconverged": Remark(
        "The fits of some subsets did not converge, so the search may have missed a better one.",
        exceptions.ConvergenceWarning,
    ),
    "largest subset": Remark(
        "The chosen subset is the largest that the search considers with so few rows; it may be "
        'fitting noise, or leaving effects out. Use tune="ebic", or a penalty such as the lasso.',
        exceptions.TuningWarning,
    ),
    "outside region": Remark(
        "No fit of the path lies inside the confidence region; the nearest was taken. "
        "Leave lam out, or give smaller values.",
        exceptions.TuningWarning,
    ),
}
_DOUBTS = {
    "trials as frequencies": (
        "The response looks like counts divided by freq_weights, but each row is then taken as "
        "that many equal fractions, and the errors are far too small. Pass the trials or "
        "exposures as var_weights."
    ),
    "fractional trials": (
        "A binomial model takes var_weights as numbers of trials, but they are not whole. Their "
        "unit then decides the selection. Pass sampling weights as weights=, or for precisions "
        'use family="quasibinomial".'
    ),
    "all or none": (
        "var_weights are taken as trials, but each row's are all successes or all failures. Pass "
        "counts of equal rows as freq_weights=, and sampling weights as weights=."
    ),
    "weights in a unit": (
        "var_weights are taken as the number of counts behind each row's mean, so their unit "
        "decides the selection. Pass sampling weights as weights=."
    ),
}
_TROUBLES = {
    "crowded": (
        "There is no interval for {}: too many columns predict it or the response, for so few rows "
        "or events. Use fewer candidates, or fewer unpenalized columns."
    ),
    "spanned": (
        "There is no interval for {}: it is constant, or all but a combination of other columns, "
        "so its own effect cannot be told. Drop one of them, or centre the variables in products."
    ),
    "nearly spanned": (
        "The interval for {} is very wide: it is nearly a combination of other columns. Drop one "
        "of them, or centre the variables in products."
    ),
    "failed": (
        "There is no interval for {}: the fit beside its controls did not converge, or has no "
        "errors. Use fewer candidates, or a link without bounds."
    ),
    "thin": (
        "Too few rows or clusters bear on {} for its interval to be trusted. Fit with the default "
        "cov_type and use_t=True, which allow for part of that."
    ),
}
_ZERO_SCALE = Remark(
    "The robust scale is zero: most rows are fitted exactly. A tiny scale stands in for it, "
    "so the standard errors mean little. Check the response for ties or a copied column.",
    exceptions.ScaleWarning,
)
# Below these, a z test on an estimated dispersion rejects too often. Huber's sandwich needs the
# second, as it does not allow for leverage.
_LEAST_DF = (6, 10)
_SWAMPED = 5  # a robust mean loss over the squared scale; normal errors give 0.5 to 0.8
_SOURCES = {
    "mle": "the unpenalized fit",
    "firth": "Firth's estimates",
    "ridge": "a ridge fit",
    "lasso": "a cross-validated lasso",
    "given": "the given estimates",
}


def announce(remarks: Iterable[Remark]) -> list[str]:
    """Raise the warnings among `remarks`, and return all their texts."""
    texts = []
    for text, category in dict.fromkeys(remarks):
        texts.append(text)
        if category is not None:
            exceptions.warn(text, category)
    return texts


def _named(columns: Iterable[int], names: list[str]) -> str:
    return listing([names[j] for j in columns])


def _about_aliased(columns: Iterable[int], names: list[str]) -> Remark:
    """Word columns that were left out, with a remedy that suits the terms they come from."""
    own = [names[j] for j in columns]
    if any(re.search(r"\b(cr|cc|te)\(", name) for name in own):
        advice = (
            "Such a spline holds a constant, which does no harm. For a basis without one, add "
            "constraints='center', as in cr(x, df=3, constraints='center')."
        )
    elif any(name.endswith("]") or "]:" in name for name in own):
        advice = "The rest of the fit is the same without them. Simplify the terms they come from."
    else:
        advice = "Drop them from the model."
    text, category = _ALERTS["aliased"]
    return Remark(text.format(listing(own), advice), category)


def _convergence_advice(problem: PenalizedProblem) -> str:
    loss = problem.loss
    if loss.unbounded_link:
        return f"Raise maxiter, or use a link without bounds, such as {loss.unbounded_link}."
    if loss.saturates:
        return "Raise maxiter; if the data are nearly separated, use fewer columns or a larger lam."
    return "Raise maxiter, or look for extreme values in the data."


def about_problem(problem: PenalizedProblem, names: list[str], asked: Array) -> Iterator[Remark]:
    """Remark on the columns and the pilot. `asked` are the penalty weights before any was lost."""
    design = problem.design
    constant = design.constant[asked[design.constant] < math.inf]
    if len(constant):
        yield Remark(f"Constant, so left at 0: {_named(constant, names)}.")
    if design.copies:
        pairs = [f"{names[j]!r} (of {names[first]!r})" for j, first in design.copies[:5]]
        more = f" and {len(design.copies) - 5:,} more" if len(design.copies) > 5 else ""
        yield Remark(
            f"Left out as copies of other columns, up to scale: {', '.join(pairs)}{more}. "
            "Drop them from the model.",
            exceptions.CollinearityWarning,
        )
    alerts = [*problem.alerts.items()] + [("aliased", design.redundant)] * bool(design.redundant)
    for name, columns in alerts:
        if name == "aliased":
            yield _about_aliased(columns, names)  # type: ignore[arg-type]
            continue
        text, category = _ALERTS[name]
        if category is exceptions.ConvergenceWarning:
            text += f" {_convergence_advice(problem)}"
        yield Remark(text if columns is None else text.format(_named(columns, names)), category)
    for doubt in problem.loss.doubts():
        yield (
            _ZERO_SCALE if doubt == "zero scale" else Remark(_DOUBTS[doubt], exceptions.DataWarning)
        )
    if problem.screened_from:
        yield Remark(
            f"Screening kept {problem.n_penalized:,} of {problem.screened_from:,} columns."
        )
    if problem.initial_source:
        yield Remark(f"The adaptive weights come from {_SOURCES[problem.initial_source]}.")


def about_path(solved: SolvedGrid, curve: Curve | None = None) -> Iterator[Remark]:
    """Remark on fits of a path that did not converge; with a `curve`, if one could have won."""
    failed = solved.fits.status >= UNCONVERGED
    matters = failed if curve is None else failed & curve.contenders
    if matters.any() and not solved.problem.controls.is_k_step:
        yield Remark(
            f"{failed.sum()} of the path's {len(solved.fits)} fits did not converge. "
            f"{_convergence_advice(solved.problem)}",
            exceptions.ConvergenceWarning,
        )


def about_short_path(solved: SolvedGrid) -> Iterator[Remark]:
    """Remark on a path that ends before the last value of lam that the user gave."""
    if not solved.default_grid and len(solved.fits) < solved.grid.shape[1] * len(
        solved.problem.penalty.shapes
    ):
        yield Remark(
            "The path ends before the smallest lam given: it is running into separation, so later "
            "fits have no finite estimates. Use larger values of lam, or the lasso.",
            exceptions.SeparationWarning,
        )


def about_choice(choice: Choice, pilot: Pilot, names: list[str]) -> Iterator[Remark]:
    """Remark on the returned fit."""
    problem, fit = choice.problem, choice.fit
    if len(fit.aliased):
        yield _about_aliased(fit.aliased, names)
    if len(fit.separated):
        yield Remark(
            f"Separation: {_named(fit.separated, names)} can predict some responses perfectly, or "
            "nearly so, and their estimates run away. Shown instead are Firth's estimates on the "
            "selected columns, which are finite. Wald tests of such columns have little power.",
            exceptions.SeparationWarning,
        )
    if (link := problem.loss.unbounded_link) and (
        rows := problem.loss.rows_on_edge(problem.fitter.predict(fit.coef))
    ):
        yield Remark(
            f"The optimum lies on the edge of the link's domain: in {rows:,} of the rows, the "
            "fitted mean is at the end of its range. Standard errors do not hold there. Use "
            f"bootstrap(), or a link without bounds, such as {link}.",
            exceptions.SeparationWarning,
        )
    if fit.status != CONVERGED and problem.controls.is_k_step:
        yield Remark(
            f"This is the {problem.controls.maxiter}-step estimator, short of convergence."
        )
    elif fit.status != CONVERGED:
        kkt = fit.violation / problem.kkt_unit(fit)
        yield Remark(
            "The fit did not converge: its KKT residual is "
            f"{kkt:.1e} of lam_max. {_convergence_advice(problem)}",
            exceptions.ConvergenceWarning,
        )
    elif choice.solved is not None and not len(fit.separated):
        yield from about_path(choice.solved, choice.curve)
    if choice.on_guard and choice.rule is not None:
        name = choice.rule.describe(problem)
        others = '"cv"' if name == "EBIC(1)" else '"ebic" or "cv"'
        yield Remark(
            f"{name} chose the largest model that it may consider with so few rows, of "
            f"{choice.rule.max_size(problem):g} coefficients; it may be fitting noise, or leaving "
            f"effects out. Use tune={others}.",
            exceptions.TuningWarning,
        )
    else:
        yield from _about_criterion(choice, pilot)
    if fit.loss <= exact_loss(problem) and "zero scale" not in problem.loss.doubts():
        yield Remark(
            "The fit is exact, so its standard errors mean nothing. Check whether a column is "
            "derived from the response.",
            exceptions.ScaleWarning,
        )
    yield from _about_dispersion(choice, pilot)
    yield from _about_assumptions(choice)


def about_errors(
    errors: Covariance,
    problem: PenalizedProblem,
    kept: Array,
    clusters: Array | None,
    names: list[str],
    use_t: bool,
) -> Iterator[Remark]:
    """Remark on how the standard errors were made, and on those not to be trusted."""
    repair, loss, category = errors.repair, problem.loss, exceptions.InferenceWarning
    if errors.failure:
        text = f"There are no standard errors: {errors.failure}. Use a larger lam, or bootstrap()."
        yield Remark(text, category)
        return
    if errors.units == "trials":
        yield Remark("The table has few rows, so the sandwich takes the trials as its units.")
    elif errors.units == "strata":
        yield Remark("The sandwich takes each small stratum as one unit.")
    if len(repair.to_jackknife):
        yield Remark(
            f"Few clusters bear on {_named(repair.to_jackknife, names)}, so their errors were "
            "raised to the cluster jackknife's."
        )
    if len(repair.to_model):
        yield Remark(
            f"The sandwich has too little to go on for {_named(repair.to_model, names)}, so the "
            "errors were raised to what the model's own variance implies."
        )
    if len(errors.to_one_way):
        yield Remark(
            f"The two-way errors of {_named(errors.to_one_way, names)} nearly cancelled, so they "
            "were raised to the larger of their one-way errors."
        )
    if clusters is not None and clusters.max() < len(kept):
        yield Remark(
            f"{clusters.max() + 1} clusters cannot support the errors of {len(kept)} coefficients, "
            "some of which may be far too small. Select fewer, or use finer clusters.",
            category,
        )
    elif len(repair.doubtful):
        yield Remark(
            f"Too few clusters bear on {_named(repair.doubtful, names)} for their errors to be "
            "trusted, and their p-values may be too small. use_t=True allows for part of that.",
            category,
        )
    elif len(repair.too_small):
        yield Remark(
            f'cov_type="{errors.cov_type}" has too little to go on for '
            f"{_named(repair.too_small, names)}, whose errors may be far too small. "
            "The default cov_type allows for that.",
            category,
        )
    left = loss.nobs - len(kept)
    estimated = loss.needs_dispersion and not (problem.known_scale or problem.has_ridge)
    least = _LEAST_DF[loss.is_smooth and not loss.corrects_small_samples]
    if estimated and 0 < left < least and not use_t:
        yield Remark(
            f"With {left:g} residual degrees of freedom, z tests reject too often. "
            "Pass use_t=True.",
            category,
        )


def about_debiasing(trouble: Array, names: list[str], takes_all: bool) -> Iterator[Remark]:
    """Remark on the controls, and on the `trouble` that each column met."""
    yield Remark(
        "Rows are plentiful, so each column is adjusted for all others."
        if takes_all
        else "Each column is adjusted for those that predict it or the response; see .controls."
    )
    for name, text in _TROUBLES.items():
        if len(columns := np.flatnonzero(trouble == name)):
            yield Remark(text.format(_named(columns, names)), exceptions.InferenceWarning)


def _about_criterion(choice: Choice, pilot: Pilot) -> Iterator[Remark]:
    """Remark on a choice that the criterion was not fit to make."""
    problem, rule, loss = choice.problem, choice.rule, choice.problem.loss
    if not isinstance(rule, Criterion):
        return
    chosen = np.count_nonzero(choice.fit.coef[problem.weights > 0]) // loss.width
    if chosen >= max(loss.effective_nobs / 2, 5) and not problem.has_ridge:
        yield Remark(
            f"{rule.describe(problem)} kept {chosen:,} columns with only {loss.effective_nobs:,g} "
            f"{'events' if loss.effective_nobs < loss.nobs else 'observations'}, where it cannot "
            'tell effects from noise. Check the choice with tune="cv".',
            exceptions.TuningWarning,
        )
    # These rules weigh a column against the whole loss, of which a gross outlier can be nearly all.
    relative = isinstance(rule, GCV) or (problem.deviance.logarithmic and not isinstance(rule, Cp))
    if relative and _is_swamped(choice.fit, pilot):
        yield Remark(
            f"Gross outliers make up most of the loss, so {rule.describe(problem)} has dropped "
            'columns that matter. Use tune="cp" or "cv", or correct the outlying responses.',
            exceptions.TuningWarning,
        )


def _is_swamped(fit: Solution, pilot: Pilot) -> bool:
    """Whether a robust loss is mostly outliers, and the pilot's further columns clearly help."""
    loss = pilot.fitter.loss
    swamped = _SWAMPED * (loss.noise_level or math.inf) ** 2
    if fit.loss <= swamped or pilot.fit.loss <= swamped:
        return False
    further = pilot.fit.size - fit.size
    gain = 2 * loss.total * (fit.loss - pilot.fit.loss) / pilot.dispersion
    return bool(0 < further * math.log(loss.nobs) < gain)


def _about_assumptions(choice: Choice) -> Iterator[Remark]:
    rule, problem = choice.rule, choice.problem
    if rule is None or isinstance(rule, CV):
        return
    if problem.loss.sample_size > problem.loss.nobs:
        yield Remark(
            f"Tuning counts the {problem.loss.sample_size:,.0f} trials; BIC counts the rows."
        )
    if (
        isinstance(rule, Criterion)
        and any(rule.costs(problem))
        and not problem.loss.keeps_constants
    ):
        yield Remark(
            "The tuning score is built on the deviance; AIC and BIC on the log-likelihood."
        )


def _about_dispersion(choice: Choice, pilot: Pilot) -> Iterator[Remark]:
    problem, fit = choice.problem, choice.fit
    misfit = problem.loss.misfit(problem.fitter.predict(fit.coef), fit.size)
    if misfit is None or problem.scale is not None:
        return
    if misfit.ratio > 1:  # shrinkage alone can cause that, so the pilot has the last word
        misfit = problem.loss.misfit(pilot.eta, pilot.fit.size)
        if misfit is None or misfit.ratio < 1:
            return
        name, harm = "Overdispersion", "keep noise and model-based errors are too small"
    elif problem.is_wide or fit.firth:  # kept noise would look like underdispersion
        return
    else:
        name, harm = "Underdispersion", "drop real effects"
    families = " or ".join(f'"{family}"' for family in misfit.families)
    hint = " If var_weights are sampling weights, pass them as weights=." * misfit.weighted
    yield Remark(
        f"{name}: the variance is {misfit.ratio:.3g} times the family's, so the criteria {harm}. "
        f"Use family={families}.{hint}",
        exceptions.OverdispersionWarning,
    )
