"""A cohort as a polars table, with the nulls and types of the columns that it carries."""

from typing import Any

import numpy as np
import pandas as pd

from recsurv._data.containers import with_categories
from recsurv._utils.typing import IntArray, TableLike


def to_polars(frame: pd.DataFrame, source: TableLike, rows: IntArray, own: Any) -> Any:
    """A frame that was read from these `rows` of `source`, of which it carries all columns but its
    `own`. Those of a polars source are passed on untouched.
    """
    import polars

    kept = {}
    if isinstance(source, polars.DataFrame | polars.LazyFrame):
        source = source.lazy().collect()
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
