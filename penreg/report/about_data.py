"""Notes on how the data were read, and on terms that the selection has left hard to read."""

from collections.abc import Iterator

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import Design, margins
from penreg.report.remarks import Remark

_MOST_GAPS = 8


def about_terms(design: Design, kept: Array, hierarchy: bool) -> Iterator[Remark]:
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


def about_gaps(design: Design) -> Iterator[Remark]:
    """Say which columns cost the dropped rows."""
    if gaps := sorted(design.gaps.items(), key=lambda pair: -pair[1]):
        shown = ", ".join(f"{name} ({count:,})" for name, count in gaps[:_MOST_GAPS])
        more = f" and {len(gaps) - _MOST_GAPS:,} more" * (len(gaps) > _MOST_GAPS)
        yield Remark(f"Rows were dropped for gaps in {shown}{more}.")
