"""The parts of a stored state, key by key.

The keys are a permanent format. When an attribute is renamed, keep its key and map it; when one
is added, give older states its default in `states`.
"""

import dataclasses
from typing import Any

from penreg import penalties, tuning
from penreg.design import Design, Encoder, stored
from penreg.design.tables.alignment import Selection
from penreg.exceptions import StorageError
from penreg.fitting.options import FitOptions
from penreg.report.record import ColumnNames, FitRecord
from penreg.solvers.problem import SolverOptions
from penreg.storage import indexes
from penreg.storage.states import State

# The keys whose values are stored as they are.
# fmt: off
_RECORD = (
    "response_name", "formula", "nobs", "n_missing", "n_weightless", "needs", "params",
    "kept", "cov_root", "cov_type", "n_clusters", "dispersion", "size", "llf", "aic", "bic", "lam",
    "selector", "shape", "method", "tuned_by", "score", "converged", "kkt", "facts", "notes",
)
_DESIGN = (
    "response", "response_name", "success", "rows", "strata_labels", "n_missing",
    "n_weightless", "formula", "gaps", "variables", "copies",
)
_ENCODER = (
    "names", "named", "constant", "sources", "arguments", "vectors", "strata_labels",
    "column_types", "response_levels", "causes",
)
_BLOCK = ("start", "keys", "widths", "codings")
_EXPRESSION = (
    "code", "columns", "bare", "stateful", "opaque", "mixes_rows", "recipes", "learnt", "python",
)
_OPTIONS = (
    "weights", "lams", "groups", "scale", "search", "n_lam", "lam_min_ratio", "refit", "firth",
    "cov_type", "clusters", "use_t", "hierarchy", "crossed", "bounds", "max_size",
)
_CONTROLS = ("standardize", "method", "maxiter", "tol", "n_jobs", "progress")
PATH = (
    "selector", "shape_name", "lam", "shape", "columns", "coef", "spread", "chosen", "rule_column",
    "rule_label",
)
BOOTSTRAP = ("kind", "retune", "reps", "failures")
BOOTSTRAP_ARRAYS = ("columns", "values", "frequency")
DEBIASED = ("df", "refits", "origins", "terms")
# fmt: on


def take(thing: Any, keys: tuple[str, ...]) -> State:
    """Store attributes under their own names."""
    return {key: getattr(thing, key) for key in keys}


def give(state: State, keys: tuple[str, ...]) -> State:
    """Undo `take`."""
    return {key: state[key] for key in keys}


def pack_option(option: Any) -> State | None:
    """Describe a penalty, rule or screen by its public name and arguments."""
    if option is None:
        return None
    name = type(option).__name__
    if _option_class(name) is not type(option):
        raise StorageError(
            f"{name} is not one of penreg's own penalties or rules, so it cannot be saved. "
            "Keep summary_frame() instead."
        )
    return {"name": name, "arguments": dataclasses.asdict(option)}


def _option_class(name: str) -> Any:
    homes = (home for home in (penalties, tuning) if name in home.__all__)
    return next((getattr(home, name) for home in homes), None)


def unpack_option(state: State | None) -> Any:
    """Undo `pack_option`."""
    if state is None:
        return None
    if (kind := _option_class(state["name"])) is None:
        raise StorageError(f"The fit uses {state['name']}, from a newer release. Upgrade penreg.")
    return kind(**state["arguments"])


def pack_labels(labels: ColumnNames) -> State:
    """Describe the names of a model's columns."""
    terms = labels.terms.values()
    return {
        "names": labels.names,
        "intercept": labels.intercept,
        "labelled": labels.labelled,
        "classes": list(labels.classes),
        "term_names": list(labels.terms),
        "term_sizes": [len(columns) for columns in terms],
        "term_columns": [column for columns in terms for column in columns],
    }


def unpack_labels(state: State) -> ColumnNames:
    """Undo `pack_labels`."""
    columns = iter(state["term_columns"])
    sizes = zip(state["term_names"], state["term_sizes"], strict=True)
    terms = {name: [next(columns) for _ in range(size)] for name, size in sizes}
    return ColumnNames(
        state["names"], terms, state["intercept"], state["labelled"], state["classes"]
    )


def _pack_encoder(encoder: Encoder) -> State:
    """Return what `Encoder.from_state` reads."""
    return take(encoder, _ENCODER) | {
        "blocks": [take(block, _BLOCK) for block in encoder.blocks],
        "factors": {
            key: {"expression": take(f.expression, _EXPRESSION), **take(f, ("levels", "width"))}
            for key, f in encoder.factors.items()
        },
        "per_row": {
            name: [take(expression, _EXPRESSION) for expression in group]
            for name, group in encoder.per_row.items()
        },
    }


def pack_record(record: FitRecord) -> State:
    """Describe a fit without its data."""
    parts = {"labels": pack_labels(record.labels), "encoder": _pack_encoder(record.encoder)}
    return parts | take(record, ("kind", *_RECORD))


def unpack_record(state: State) -> FitRecord:
    """Undo `pack_record`."""
    labels, encoder = unpack_labels(state["labels"]), Encoder.from_state(state["encoder"])
    return FitRecord.kinds[state["kind"]](labels=labels, encoder=encoder, **give(state, _RECORD))


def pack_design(design: Design) -> State:
    """Describe a model's data."""
    rows = design._selection
    return take(design, _DESIGN) | {
        "labels": pack_labels(ColumnNames.of(design)),
        "encoder": _pack_encoder(design.encoder),
        "exog": stored.pack(design.exog),
        "n_given": rows.total,
        "index": None if rows.source_index is None else indexes.pack(rows.source_index),
        "positions": rows.positions,
    }


def unpack_design(state: State) -> Design:
    """Undo `pack_design`."""
    index = None if state["index"] is None else indexes.unpack(state["index"])
    return Design(
        **take(unpack_labels(state["labels"]), ("names", "terms", "intercept", "labelled")),
        **give(state, _DESIGN),
        exog=stored.unpack(state["exog"]),
        encoder=Encoder.from_state(state["encoder"]),
        _selection=Selection(state["n_given"], index, state["positions"]),
    )


def pack_call(options: FitOptions | None) -> State | None:
    """Describe the arguments of a fit."""
    if options is None:
        return None
    named = {key: pack_option(getattr(options, key)) for key in ("penalty", "rule", "screen")}
    return named | take(options, _OPTIONS) | take(options.controls, _CONTROLS)


def unpack_call(state: State | None) -> FitOptions | None:
    """Undo `pack_call`."""
    if state is None:
        return None
    named = {key: unpack_option(state[key]) for key in ("penalty", "rule", "screen")}
    return FitOptions(
        **named, **give(state, _OPTIONS), controls=SolverOptions(**give(state, _CONTROLS))
    )
