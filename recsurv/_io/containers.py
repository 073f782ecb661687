"""Any library's table or array as a pandas frame, and back, with its labels and missing values."""

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue
from scipy import sparse

from recsurv._utils.typing import BoolArray, IntArray, TableLike
from recsurv._utils.validation import warn
from recsurv.exceptions import IndexAlignmentWarning

#: NumPy's units of dates that stand for a period longer than a day.
_PERIOD_UNITS = ("Y", "M")
_SECONDS_IN_A_MONTH = 2_629_800  # the Julian mean, as for `unit`; NumPy would take the Gregorian
#: The methods by which other libraries' tables become pandas' own.
_CONVERTERS = ("to_pandas", "toPandas", "compute")

_BY_POSITION = (
    "Rows are paired by position. To pair them by label, put both in one order, as with "
    "`second.loc[first.index]`. If the positions are right, use `reset_index(drop=True)`."
)


def library_of(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def as_frame(data: TableLike) -> pd.DataFrame:
    """View the data as a frame, never to be written to. Unnamed columns get integer labels."""
    if isinstance(data, pd.DataFrame):
        return _in_usual_types(data)
    if isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _in_usual_types(pd.DataFrame({0: data}))
    if library_of(data) == "polars":
        return _from_polars(data)
    if library_of(data) == "pyarrow":
        return _from_arrow(data)
    if sparse.issparse(data):
        raise ValueError("Sparse input is not supported: pass a dense array or a table.")
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if not isinstance(data, np.ndarray):
        for method in _CONVERTERS:
            if hasattr(data, method):
                return as_frame(getattr(data, method)())
        if has_columns(data):
            return _from_named_columns(data)
    if isinstance(data, list | tuple) and data and (records := _as_records(data)):
        return pd.DataFrame(records)
    array = np.asanyarray(data)
    if array.dtype.kind == "U" and not isinstance(data, np.ndarray):
        array = np.array(data, dtype=object)  # NumPy would spell numbers and NaN as text
    if array.ndim not in (1, 2):
        got = repr(data) if array.ndim == 0 else f"an array of shape {array.shape}"
        raise ValueError(f"Expected a table or an array with one row per subject; got {got}.")
    if array.ndim == 2 and array.shape[1] == 0:
        raise ValueError(
            f"Found 0 feature(s) (shape={array.shape}) while a minimum of 1 is required."
        )
    if array.dtype.names:
        return pd.DataFrame({name: _column(array[name].ravel()) for name in array.dtype.names})
    columns = [array] if array.ndim == 1 else array.T
    return _in_usual_types(pd.DataFrame({k: _column(column) for k, column in enumerate(columns)}))


def _in_usual_types(frame: pd.DataFrame) -> pd.DataFrame:
    """The same table, without the things that pandas can hold but cannot sort, count or repeat."""
    usual = (
        frame
        if frame.flags.allows_duplicate_labels
        else frame.set_flags(allows_duplicate_labels=True)
    )
    for k, kind in enumerate(frame.dtypes):
        if str(kind) == "string_view[pyarrow]":
            column = pd.Series(frame.iloc[:, k].tolist(), frame.index, object)
        elif kind == np.object_ and (coded := _is_stata_missing(frame.iloc[:, k])).any():
            column = frame.iloc[:, k].mask(coded).infer_objects()
        else:
            continue
        usual = usual.copy(deep=False) if usual is frame else usual
        usual.isetitem(k, column.array)
    return usual


def _is_stata_missing(column: pd.Series) -> BoolArray:
    """`read_stata(convert_missing=True)` gives an object for each "." and ".a" to ".z"."""
    if not pd.api.types.infer_dtype(column).startswith(("mixed", "unknown")):
        return np.zeros(len(column), dtype=bool)
    return np.array([isinstance(cell, StataMissingValue) for cell in column.array], dtype=bool)


def has_columns(data: Any) -> bool:
    """The class is asked first, since a lazy table would work out its columns to answer."""
    return any(
        hasattr(each, name) for each in (type(data), data) for name in ("columns", "column_names")
    )


def is_scalar(data: Any) -> bool:
    """Whether this is one value. Unlike `numpy.ndim`, it does not convert a table to find out."""
    return not (has_columns(data) or isinstance(data, Mapping)) and np.ndim(data) == 0


def is_unnamed(frame: pd.DataFrame) -> bool:
    return all(isinstance(label, int | np.integer) for label in frame.columns)


def is_categorical(column: pd.Series) -> bool:
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    return isinstance(column.dtype, pd.CategoricalDtype) or hasattr(arrow_type, "index_type")


def with_categories(column: pd.Series) -> pd.Series:
    """An Arrow dictionary as pandas' own categorical type, which sorts by its categories."""
    if not is_categorical(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)


def record_columns(estimator: Any, columns: pd.Index) -> None:
    """Set `n_features_in_`, and `feature_names_in_` if the columns have names."""
    estimator.n_features_in_ = len(columns)
    if hasattr(estimator, "feature_names_in_"):
        del estimator.feature_names_in_
    if all(isinstance(label, str) for label in columns):
        estimator.feature_names_in_ = np.array(columns, dtype=object)


def _as_records(rows: Any) -> list[Any]:
    """The rows as mappings, if they name their own fields."""
    first = rows[0]
    if isinstance(first, Mapping):
        return [dict(row) for row in rows]
    if hasattr(first, "_asdict"):
        return [row._asdict() for row in rows]
    return [asdict(row) for row in rows] if is_dataclass(first) else []


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    def convert(values: Any) -> Any:
        if isinstance(values, list) and values and all(type(x) is np.timedelta64 for x in values):
            values = np.array(values)
        foreign = library_of(values) in ("numpy", "polars", "pyarrow") and np.ndim(values) == 1
        return as_frame(values).iloc[:, 0].array if foreign else values

    columns = {name: convert(values) for name, values in data.items()}
    series = {f"`{k}`": values for k, values in columns.items() if isinstance(values, pd.Series)}
    if any(np.ndim(values) and not isinstance(values, pd.Series) for values in columns.values()):
        # pandas puts Series in one order by their labels, and leaves the other columns as they are.
        warn_if_misaligned(series, "Their common order may not be that of the other columns.")
    return _in_usual_types(pd.DataFrame(columns))


def _from_named_columns(data: Any) -> pd.DataFrame:
    try:
        names = data.column_names if hasattr(data, "column_names") else data.columns
        return pd.DataFrame({name: _column(np.asanyarray(data[name])) for name in names})
    except (TypeError, KeyError, IndexError, ValueError) as error:
        raise ValueError(
            f"The columns of a {type(data).__name__} cannot be read by name. Convert it to a "
            "pandas or polars DataFrame."
        ) from error


def _column(values: Any) -> pd.Series:
    if np.ma.isMaskedArray(values):
        return _column(values.data).mask(np.ma.getmaskarray(values).ravel())
    values = np.asarray(values).ravel()  # a column of a np.matrix has two dimensions
    if values.dtype.kind == "S":
        return pd.Series(values.astype(str))
    if values.dtype.kind not in "mM":
        return pd.Series(values if values.dtype.isnative else values.astype(values.dtype.name))
    unit = np.datetime_data(values.dtype)[0]
    if values.dtype.kind == "m" and unit in _PERIOD_UNITS:
        values = values.astype("m8[M]").view("m8[s]") * _SECONDS_IN_A_MONTH
    elif unit in ("generic", "ps", "fs", "as") and not np.isnat(values).all():
        raise ValueError(
            f"The type {values.dtype} has no unit that durations can be read in. Give plain "
            "numbers, or a unit from years to nanoseconds."
        )
    column = pd.Series(values.astype(f"{values.dtype.kind}8[us]"))
    return (
        column.dt.to_period(unit) if values.dtype.kind == "M" and unit in _PERIOD_UNITS else column
    )


def _from_arrow(data: Any) -> pd.DataFrame:
    """Integers with nulls stay integers, since floats would merge large identifiers."""
    import pyarrow

    def nullable(kind: Any) -> Any:
        return pd.array(np.empty(0, kind.to_pandas_dtype())).dtype

    if not hasattr(data, "column_names"):
        return _from_arrow(pyarrow.table({"": data})).set_axis([0], axis=1)
    # polars gives an Enum unsigned codes, which older versions of pyarrow cannot convert.
    for k, column in enumerate(data.columns):
        if pyarrow.types.is_dictionary(kind := column.type):
            signed = column.cast(pyarrow.dictionary(pyarrow.int32(), kind.value_type, kind.ordered))
            data = data.set_column(k, data.column_names[k], signed)
    gappy = [c.type for c in data.columns if c.null_count and pyarrow.types.is_integer(c.type)]
    return data.to_pandas(types_mapper={kind: nullable(kind) for kind in gappy}.get)


def _from_polars(data: Any) -> pd.DataFrame:
    data = collected(data)
    if not hasattr(data, "columns"):
        return pd.DataFrame({0: _from_polars_column(data)})
    return pd.DataFrame({name: _from_polars_column(data[name]) for name in data.columns})


def _from_polars_column(series: Any) -> pd.Series:
    """The conversion that polars has needs pyarrow."""
    import polars

    kind = series.dtype
    if kind.is_nested():
        return pd.Series(series.to_list(), dtype=object)
    if str(kind) in ("Int128", "UInt128"):  # NumPy has none, so a value that needs it is a label
        narrow = series.cast(polars.Int64, strict=False)
        if narrow.null_count() > series.null_count():
            return pd.Series(series.to_list(), dtype=object)
        return _from_polars_column(narrow)
    if kind == polars.Enum:
        return pd.Series(pd.Categorical(series.to_list(), kind.categories.to_list(), ordered=True))
    if kind.is_integer() and series.null_count():
        filled, missing = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, missing, copy=True))
    column = _column(series.to_numpy())
    if zone := getattr(kind, "time_zone", None):
        return column.dt.tz_localize("UTC").dt.tz_convert(zone)
    return column.astype("category") if kind == polars.Categorical else column


def collected(data: Any) -> Any:
    """Whatever reads a table twice calls this first, as a lazy one's rows may change places."""
    return data.collect() if library_of(data) == "polars" and is_lazy(data) else data


def is_lazy(data: Any) -> bool:
    return hasattr(type(data), "collect")


def materialized(data: Any) -> Any:
    """A container that `take_rows` can index: the caller's own where that is possible."""
    if library_of(data) == "polars":
        return collected(data)
    indexable = library_of(data) in ("pandas", "pyarrow", "builtins") or sparse.issparse(data)
    if indexable or isinstance(data, np.ndarray):
        return data
    return data.compute() if hasattr(data, "compute") else as_frame(data)


def take_rows(data: Any, rows: IntArray) -> Any:
    """These rows, in the caller's own kind of container, which earlier steps may rely on."""
    if isinstance(data, pd.Series):
        return take_rows(data.to_frame(), rows).iloc[:, 0].rename(data.name)
    if isinstance(data, pd.DataFrame):
        return as_frame(data).iloc[rows].reset_index(drop=True)
    if isinstance(data, dict) and not sparse.issparse(data):
        if any(isinstance(column, pd.Series) for column in data.values()):
            data = dict(as_frame(data).items())  # which pairs them by label
        return {name: take_rows(column, rows) for name, column in data.items()}
    if isinstance(data, list | tuple | range):
        return [data[row] for row in rows]
    if library_of(data) == "pyarrow":
        kinds = data.schema.types if hasattr(data, "schema") else [data.type]
        if "string_view" in map(str, kinds):  # Arrow cannot take rows of those
            return take_rows(as_frame(data), rows)
        return data.take(rows)
    if data is None or np.isscalar(data):
        return data
    return (data.tocsr() if sparse.issparse(data) else data)[rows]


def with_column(data: Any, label: Any, values: np.ndarray) -> Any:
    """A copy of a table, with one column overwritten."""
    if library_of(data) == "polars":
        return data.with_columns(type(data[label])(label, values))
    if not isinstance(data, pd.DataFrame | dict):
        data = as_frame(data)
    data = data.copy()
    data[label] = values
    return data


def warn_if_misaligned(arguments: Mapping[str, Any], advice: str = _BY_POSITION) -> None:
    """Warn of the first two arguments, by name, whose rows may not be in the same order."""
    lazy = next((name for name, data in arguments.items() if is_lazy(data)), None)
    paired = (name for name, data in arguments.items() if name != lazy and _has_rows(data))
    if lazy and (other := next(paired, None)):
        warn(
            f"{lazy} is a lazy table, whose rows are paired by position with those of {other}. "
            "After a step such as `unique`, `group_by` or `join`, each run of a query gives "
            "another order. Call `collect()` once, and take both from its result.",
            IndexAlignmentWarning,
        )
    indexes = {}
    for name, data in arguments.items():
        if isinstance(data, dict):
            data = next((own for own in data.values() if isinstance(own, pd.Series)), None)
        if isinstance(data, pd.DataFrame | pd.Series):
            indexes[name] = data.index
    for (one, first), (other, second) in combinations(indexes.items(), 2):
        if _in_other_order(first, second):
            warn(
                f"{one} and {other} have the same index in different orders. {advice}",
                IndexAlignmentWarning,
            )
            return


def _has_rows(data: Any) -> bool:
    """Whether an argument has a value for each row, and is not one value or some columns' names."""
    names = isinstance(data, list | tuple) and all(isinstance(name, str) for name in data)
    return not (names or is_scalar(data))


def unlabelled(data: Any) -> Any:
    """An argument whose labels have been checked, without them."""
    return data.array if isinstance(data, pd.Series) else data


def _in_other_order(first: pd.Index, second: pd.Index) -> bool:
    """The labels need only overlap, since cross-validation takes other ones from each argument."""
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    shared = first.isin(second), second.isin(first)
    whole = shared[0].all() and shared[1].all()
    numbered = pd.RangeIndex(len(first))
    if not whole and (first.equals(numbered) or second.equals(numbered)):
        return False  # such labels were made afresh, and name no row
    first, second = first[shared[0]], second[shared[1]]
    if not whole:
        first, second = first.unique(), second.unique()
    return first.tolist() != second.tolist()


def to_polars(frame: pd.DataFrame, source: TableLike, rows: IntArray, own: Any) -> Any:
    """A frame that was read from these `rows` of `source`, of which it carries all columns but its
    `own`. Those of a polars source are passed on untouched.
    """
    import polars

    kept = {}
    if isinstance(source, polars.DataFrame):
        kept = {name: source[name][rows] for name in source.columns if name not in own}
    return polars.DataFrame(
        {str(k): kept[k] if k in kept else _to_polars_column(column) for k, column in frame.items()}
    )


def _to_polars_column(column: pd.Series) -> Any:
    import polars

    column = with_categories(column)
    kind = column.dtype
    if isinstance(kind, pd.ArrowDtype):
        return polars.from_pandas(column)
    if isinstance(kind, pd.DatetimeTZDtype):
        instants = polars.Series(column.dt.tz_convert(None).to_numpy("datetime64[us]"))
        named = getattr(kind.tz, "key", None) or getattr(kind.tz, "zone", "UTC")
        return instants.dt.replace_time_zone("UTC").dt.convert_time_zone(named)
    if isinstance(kind, np.dtype) and kind.kind != "O":
        values = column.to_numpy(f"{kind.kind}8[us]" if kind.kind in "mM" else None)
        return polars.Series(values, nan_to_null=True)
    cells = column.astype(object).where(column.notna(), None).tolist()
    if isinstance(kind, pd.CategoricalDtype) and kind.categories.inferred_type == "string":
        return polars.Series(cells, dtype=polars.Enum(kind.categories.tolist()))
    if hasattr(kind, "numpy_dtype"):  # one of pandas' nullable types
        return polars.Series(cells, dtype=polars.Series(np.empty(0, kind.numpy_dtype)).dtype)
    return polars.Series(cells, strict=False)
