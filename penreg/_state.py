"""What each object puts in its stored state, and how it is rebuilt.

The keys written here are a permanent format. When an attribute is renamed, keep its key
and map it; when one is added, give older states its default, and raise `storage.FORMAT`
if an older release could misread the new state.
"""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from penreg import penalties, tuning
from penreg.design import Design, Encoder
from penreg.design.tables.alignment import Selection
from penreg.exceptions import StorageError
from penreg.fitting.procedure import FitOptions
from penreg.fitting.search import Choice
from penreg.models.base import PenalizedModel
from penreg.models.cox import PenalizedCoxPH
from penreg.models.glm import PenalizedGLM
from penreg.models.rlm import PenalizedRLM
from penreg.report.record import ColumnNames, FitRecord
from penreg.results.bootstrap import Bootstrap
from penreg.results.compare import Comparison, Entry
from penreg.results.path import Path, PathRecord
from penreg.results.results import Results
from penreg.results.source import Source
from penreg.solvers.problem import SolverOptions
from penreg.storage import indexes
from penreg.storage.states import Codec, register

State = dict[str, Any]

_MODELS: dict[str, type[PenalizedModel]] = {
    "glm": PenalizedGLM,
    "cox": PenalizedCoxPH,
    "rlm": PenalizedRLM,
}

# The keys whose values are stored as they are.
# fmt: off
_RECORD = (
    "kind", "response_name", "formula", "nobs", "n_missing", "n_weightless", "needs", "params",
    "kept", "cov_root", "cov_type", "n_clusters", "dispersion", "size", "llf", "aic", "bic", "lam",
    "selector", "shape", "method", "tuned_by", "score", "converged", "kkt", "facts", "notes",
)
_DESIGN = (
    "exog", "response", "response_name", "success", "rows", "strata_labels", "n_missing",
    "n_weightless", "formula",
)
_ENCODER = (
    "names", "named", "constant", "sources", "arguments", "vectors", "strata_labels",
    "column_types",
)
_BLOCK = ("start", "keys", "widths", "codings")
_EXPRESSION = ("code", "columns", "bare", "stateful", "opaque", "mixes_rows", "recipes", "learnt")
_RECIPE = (
    "weights", "lams", "groups", "scale", "search", "n_lam", "lam_min_ratio", "refit", "firth",
)
_CONTROLS = ("standardize", "method", "maxiter", "tol", "n_jobs", "progress")
_TRACE = (
    "selector", "shape_name", "lam", "shape", "columns", "coef", "spread", "chosen", "rule_column",
    "rule_label",
)
# fmt: on


def _take(thing: Any, keys: tuple[str, ...]) -> State:
    return {key: getattr(thing, key) for key in keys}


def _give(state: State, keys: tuple[str, ...]) -> State:
    return {key: state[key] for key in keys}


def _pack_option(option: Any) -> State | None:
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


def _unpack_option(state: State | None) -> Any:
    if state is None:
        return None
    if (kind := _option_class(state["name"])) is None:
        raise StorageError(f"The fit uses {state['name']}, from a newer release. Upgrade penreg.")
    return kind(**state["arguments"])


def _pack_labels(labels: ColumnNames) -> State:
    terms = labels.terms.values()
    return {
        "names": labels.names,
        "intercept": labels.intercept,
        "labelled": labels.labelled,
        "term_names": list(labels.terms),
        "term_sizes": [len(columns) for columns in terms],
        "term_columns": [column for columns in terms for column in columns],
    }


def _unpack_labels(state: State) -> ColumnNames:
    columns = iter(state["term_columns"])
    sizes = zip(state["term_names"], state["term_sizes"], strict=True)
    terms = {name: [next(columns) for _ in range(size)] for name, size in sizes}
    return ColumnNames(state["names"], terms, state["intercept"], state["labelled"])


def _pack_encoder(encoder: Encoder) -> State:
    """Return what `Encoder.from_state` reads."""
    return _take(encoder, _ENCODER) | {
        "blocks": [_take(block, _BLOCK) for block in encoder.blocks],
        "factors": {
            key: {"expression": _take(f.expression, _EXPRESSION), **_take(f, ("levels", "width"))}
            for key, f in encoder.factors.items()
        },
        "per_row": {
            name: [_take(expression, _EXPRESSION) for expression in group]
            for name, group in encoder.per_row.items()
        },
    }


def _pack_record(record: FitRecord) -> State:
    parts = {"labels": _pack_labels(record.labels), "encoder": _pack_encoder(record.encoder)}
    return parts | _take(record, _RECORD)


def _unpack_record(state: State) -> FitRecord:
    labels, encoder = _unpack_labels(state["labels"]), Encoder.from_state(state["encoder"])
    return FitRecord(labels=labels, encoder=encoder, **_give(state, _RECORD))


def _pack_model(model: Any, remove_data: bool = False) -> State:
    design, rows = model._design, model._design._selection
    return _take(design, _DESIGN) | {
        "kind": model._kind,
        "options": model._options(),
        "labels": _pack_labels(ColumnNames.of(design)),
        "encoder": _pack_encoder(design.encoder),
        "n_given": rows.total,
        "index": None if rows.source_index is None else indexes.pack(rows.source_index),
        "positions": rows.positions,
    }


def _unpack_model(state: State) -> Any:
    index = None if state["index"] is None else indexes.unpack(state["index"])
    design = Design(
        **_unpack_labels(state["labels"])._asdict(),
        **_give(state, _DESIGN),
        encoder=Encoder.from_state(state["encoder"]),
        _selection=Selection(state["n_given"], index, state["positions"]),
    )
    return _MODELS[state["kind"]]._from_design(design, state["options"])


def _pack_call(source: Source | None) -> State | None:
    """Describe the arguments of a fit. The model is stored once, beside them."""
    if source is None:
        return None
    recipe = source.recipe
    options = {key: _pack_option(getattr(recipe, key)) for key in ("penalty", "rule", "screen")}
    covariance = _take(source, ("cov_type", "clusters", "use_t"))
    return options | _take(recipe, _RECIPE) | _take(recipe.controls, _CONTROLS) | covariance


def _unpack_call(state: State | None, model: Any) -> Source | None:
    if state is None:
        return None
    recipe = FitOptions(
        **{key: _unpack_option(state[key]) for key in ("penalty", "rule", "screen")},
        **_give(state, _RECIPE),
        controls=SolverOptions(**_give(state, _CONTROLS)),
    )
    return Source(model, recipe, state["cov_type"], state["clusters"], state["use_t"])


def _pack_fits(path: Path, remove_data: bool) -> State:
    call = None if remove_data else _pack_call(path._source)
    return _take(path._trace, _TRACE) | {"table": path._columns, "call": call}


def _unpack_fits(state: State, labels: ColumnNames, model: Any) -> Path:
    path = Path(PathRecord(**_give(state, _TRACE)), labels, _unpack_call(state["call"], model))
    path._columns = state["table"]
    return path


def _pack_path(path: Path, remove_data: bool) -> State:
    source = None if remove_data else path._source
    return {
        "labels": _pack_labels(path._labels),
        "fits": _pack_fits(path, remove_data),
        "model": None if source is None else _pack_model(source.model),
    }


def _unpack_path(state: State) -> Path:
    model = None if state["model"] is None else _unpack_model(state["model"])
    return _unpack_fits(state["fits"], _unpack_labels(state["labels"]), model)


def _stopped_short(choice: Choice | None) -> bool:
    """Whether `Path.select` chose from a grid that fitting again would extend."""
    if choice is None or choice.solved is None or choice.rule is None or choice.curve is None:
        return False
    fits, grid = choice.solved.fits, choice.solved.grid
    last = np.flatnonzero(fits.step == grid.shape[1] - 1)
    at_end = choice.solved.default_grid and len(last) > 0
    return at_end and choice.rule.wants_more(choice.problem, fits, choice.curve, last)


def _pack_results(results: Results, remove_data: bool) -> State:
    source, tune = results._held_source, results.tune
    if remove_data or _stopped_short(results._held_choice):
        for name in ("path", "implied_level"):  # now or never
            with contextlib.suppress(ValueError):  # what a fit cannot have must not stop a save
                getattr(results, name)
    if remove_data:
        source = None
        if isinstance(tune, tuning.CV) and isinstance(tune.folds, np.ndarray):
            tune = dataclasses.replace(tune, folds="<removed>")
    path = vars(results).get("path")
    return {
        "record": _pack_record(results._record),
        "penalty": _pack_option(results.penalty),
        "tune": _pack_option(tune),
        "use_t": bool(results.use_t),
        "implied_level": vars(results).get("implied_level"),
        "path": None if path is None else _pack_fits(path, remove_data),
        "call": _pack_call(source),
        "model": None if source is None else _pack_model(source.model),
    }


def _unpack_results(state: State) -> Results:
    record = _unpack_record(state["record"])
    model = None if state["model"] is None else _unpack_model(state["model"])
    penalty, tune = _unpack_option(state["penalty"]), _unpack_option(state["tune"])
    kind = _MODELS[record.kind]._results_class
    results = kind(record, penalty, tune, _unpack_call(state["call"], model))
    results.use_t = state["use_t"]
    if state["path"] is not None:
        results.path = _unpack_fits(state["path"], record.labels, model)
    if state["implied_level"] is not None:
        results.implied_level = state["implied_level"]
    return results


def _pack_bootstrap(bootstrap: Bootstrap, remove_data: bool) -> State:
    return _take(bootstrap, ("kind", "retune", "reps", "failures")) | {
        "record": _pack_record(bootstrap._record),
        "columns": bootstrap._columns,
        "values": bootstrap._values,
        "frequency": bootstrap._frequency,
    }


def _unpack_bootstrap(state: State) -> Bootstrap:
    return Bootstrap(
        **_give(state, ("kind", "retune", "reps", "failures")),
        _record=_unpack_record(state["record"]),
        _columns=state["columns"],
        _values=state["values"],
        _frequency=state["frequency"],
    )


def _pack_comparison(comparison: Comparison, remove_data: bool) -> State:
    fits = [
        {"label": label, "record": _pack_record(record), "boot_errors": errors}
        for label, record, errors in comparison._entries
    ]
    return {"fits": fits, "dropped": comparison._dropped, "notes": comparison._given_notes}


def _unpack_comparison(state: State) -> Comparison:
    fits = [Entry(f["label"], _unpack_record(f["record"]), f["boot_errors"]) for f in state["fits"]]
    return Comparison(fits, state["dropped"], state["notes"])


def _relink_model(twin: Any, model: Any) -> None:
    live = {"encoder": model._design.encoder, "_table": model._design._table}
    twin._design = dataclasses.replace(twin._design, **live)


def _relink_path(twin: Path, path: Path) -> None:
    if twin._source is not None and path._source is not None:
        _relink_model(twin._source.model, path._source.model)


def _relink_results(twin: Results, results: Results) -> None:
    twin._record.encoder = results._record.encoder
    if twin.model is not None:
        _relink_model(twin.model, results.model)


register("results", Codec(Results, _pack_results, _unpack_results, _relink_results))
register("model", Codec(PenalizedModel, _pack_model, _unpack_model, _relink_model))
register("path", Codec(Path, _pack_path, _unpack_path, _relink_path))
register("bootstrap", Codec(Bootstrap, _pack_bootstrap, _unpack_bootstrap))
register("comparison", Codec(Comparison, _pack_comparison, _unpack_comparison))
