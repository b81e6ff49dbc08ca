"""Notes on how the data were read, and on terms that the selection has left hard to read."""

from collections.abc import Iterator

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import Design, margins
from penreg.fitting.options import FitOptions
from penreg.fitting.pilot import Pilot
from penreg.fitting.search import Choice
from penreg.report import remarks
from penreg.report.record import Facts
from penreg.report.remarks import Remark
from penreg.solvers.layout import columns_of
from penreg.tuning import CV

_MOST_GAPS = 8


def about_fit(
    design: Design,
    names: list[str],
    options: FitOptions,
    choice: Choice,
    pilot: Pilot,
    facts: Facts,
) -> Iterator[Remark]:
    """Make all remarks on a fit but those on its errors."""
    problem, fit = choice.problem, choice.fit
    yield from _about_gaps(design)
    yield from remarks.about_problem(problem, names, options.weights)
    yield from remarks.about_choice(choice, pilot, names)
    if options.clusters is not None and not isinstance(choice.rule, CV | None):
        yield Remark('The tuning rule takes rows as independent; tune="cv" respects the clusters.')
    if fit.lam != 0 or options.refit:
        kept = columns_of(problem.design.layout.kept(fit), problem.loss.width)
        yield from _about_terms(design, kept, options.hierarchy)
    if len(held := facts.get("on_bound", ())):
        yield Remark(
            f"On a bound, so without a standard error: {listing([names[j] for j in held])}. The "
            "other errors take those values as known."
        )


def _about_terms(design: Design, kept: Array, hierarchy: bool) -> Iterator[Remark]:
    """Remark on split splines, and on columns without their margins."""
    columns = set(kept.tolist())
    if split := margins.split_splines(design, columns):
        yield Remark(
            f'Only some columns of {listing(split)} are kept; group_by="terms" keeps a spline '
            "whole."
        )
    if not hierarchy and (alone := margins.orphans(design, columns)):
        yield Remark(
            f"Kept without all margins or lower powers: {listing([design.names[j] for j in alone])}"
            "; hierarchy=True prevents that."
        )


def about_controls(design: Design, tested: Array, controls: Array) -> Iterator[Remark]:
    """Warn of a main effect whose meaning an interaction changes from outside the table."""
    found = margins.conditional(design, set(tested.tolist()), set(controls.tolist()))
    if found[0]:
        low, high = (listing([design.names[j] for j in columns]) for columns in found)
        yield Remark(
            f"The controls include {high}, so the effect of {low} is that where the variables of "
            "those terms are 0 or at their baseline. Use center() on them, or a formula without "
            "those terms."
        )


def _about_gaps(design: Design) -> Iterator[Remark]:
    """Say which columns cost the dropped rows."""
    if gaps := sorted(design.gaps.items(), key=lambda pair: -pair[1]):
        shown = ", ".join(f"{name} ({count:,})" for name, count in gaps[:_MOST_GAPS])
        more = f" and {len(gaps) - _MOST_GAPS:,} more" * (len(gaps) > _MOST_GAPS)
        yield Remark(f"Rows were dropped for gaps in {shown}{more}.")
