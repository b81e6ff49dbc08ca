"""Describe any pandas index in built-in types and arrays."""

import contextlib
import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def pack(index: pd.Index) -> dict[str, Any]:
    """Return the state of an index."""
    return _values(index) | {"names": [_pack_label(name) for name in index.names]}


def unpack(state: dict[str, Any]) -> pd.Index:
    """Return the index that `pack` described."""
    return _index(state).set_names([_unpack_label(name) for name in state["names"]])


def _values(index: Any) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"type": "range", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(index, pd.MultiIndex):
        levels, codes = map(pack, index.levels), map(np.array, index.codes)
        return {"type": "multi", "levels": list(levels), "codes": list(codes)}
    if isinstance(index, pd.CategoricalIndex):
        parts = {"levels": pack(index.categories), "codes": np.array(index.codes)}
        return {"type": "categorical", "ordered": bool(index.ordered), **parts}
    if isinstance(index, pd.IntervalIndex):
        ends = {"left": pack(index.left), "right": pack(index.right)}
        return {"type": "interval", "closed": index.closed, **ends}
    if isinstance(index, pd.PeriodIndex):
        return {"type": "period", "ticks": np.array(index.asi8), "dtype": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        ticks, zone = index.values, _pack_zone(getattr(index, "tz", None))  # ticks are in UTC
        clock = {"dtype": str(ticks.dtype), "zone": zone, "freq": index.freqstr}
        return {"type": "time", "ticks": ticks.view(np.int64), **clock}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "fiub":
        return {"type": "numbers", "values": index.to_numpy()}
    labels = [_pack_label(label) for label in index.tolist()]
    return {"type": "labels", "values": labels, "dtype": str(index.dtype)}


def _index(state: dict[str, Any]) -> pd.Index:
    match state["type"]:
        case "range":
            return pd.RangeIndex(state["start"], state["stop"], state["step"])
        case "multi":
            return pd.MultiIndex([unpack(level) for level in state["levels"]], state["codes"])
        case "categorical":
            levels = unpack(state["levels"])
            return pd.Index(pd.Categorical.from_codes(state["codes"], levels, state["ordered"]))
        case "interval":
            left, right = unpack(state["left"]), unpack(state["right"])
            return pd.IntervalIndex.from_arrays(left, right, state["closed"])
        case "period":
            dtype = pd.api.types.pandas_dtype(state["dtype"])
            return pd.Index(pd.arrays.PeriodArray(state["ticks"], dtype=dtype))
        case "time":
            index = pd.Index(state["ticks"].view(state["dtype"]))
            if (zone := state["zone"]) is not None:
                if not isinstance(zone, str):
                    zone = datetime.timezone(datetime.timedelta(seconds=zone))
                index = index.tz_localize("UTC").tz_convert(zone)
            with contextlib.suppress(ValueError):  # pandas renames its frequencies at times
                index = type(index)(index, freq=state["freq"])
            return index
        case "numbers":
            return pd.Index(state["values"])
    labels = [_unpack_label(label) for label in state["values"]]
    index = pd.Index(labels, dtype=object, tupleize_cols=False)
    # This pandas may lack the dtype; on pandas 2, "str" would turn a gap into the text "nan".
    with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
        dtype = pd.api.types.pandas_dtype(state["dtype"])
        return index if isinstance(dtype, np.dtype) else index.astype(dtype)
    return index


def _pack_zone(zone: Any) -> str | float | None:
    """Return a zone's name, or else its fixed offset in seconds."""
    if zone is None:
        return None
    # zoneinfo, pytz and dateutil each keep the name in another place.
    path = getattr(zone, "_filename", "").partition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or path
    return name or (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


_PARSERS: dict[str, Callable[[str], Any]] = {
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "missing": {"<NA>": pd.NA, "NaT": pd.NaT}.__getitem__,
}
_WITH_AN_INDEX = (datetime.datetime, datetime.timedelta, pd.Period, pd.Interval)


def _pack_label(label: Any) -> Any:
    """Return a label as it is if it is plain, else tagged. An unknown type becomes its text."""
    if label is None or isinstance(label, str | int | float | bytes):
        return label
    if label is pd.NA or label is pd.NaT:
        return {"missing": str(label)}
    if isinstance(label, (*_WITH_AN_INDEX, np.datetime64, np.timedelta64)):
        alone = pd.Index([label])
        return str(label) if alone.dtype == object else {"only": pack(alone)}
    if isinstance(label, np.generic):
        return _pack_label(label.item())
    if isinstance(label, tuple):
        return tuple(map(_pack_label, label))
    tag = type(label).__name__.lower()
    return {tag: str(label)} if tag in _PARSERS else str(label)


def _unpack_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_unpack_label, label))
    if not isinstance(label, dict):
        return label
    ((tag, value),) = label.items()
    return unpack(value)[0] if tag == "only" else _PARSERS[tag](value)


def pack_frame(frame: pd.DataFrame | pd.Series) -> dict[str, Any]:
    """Describe a frame or a Series of numbers."""
    columns = None if frame.ndim == 1 else pack(frame.columns)
    return {"values": frame.to_numpy(), "index": pack(frame.index), "columns": columns}


def unpack_frame(state: dict[str, Any]) -> pd.DataFrame | pd.Series:
    """Undo `pack_frame`."""
    values, index, columns = state["values"], unpack(state["index"]), state["columns"]
    return (
        pd.Series(values, index)
        if columns is None
        else pd.DataFrame(values, index, unpack(columns))
    )
