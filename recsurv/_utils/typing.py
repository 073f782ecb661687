"""Type aliases shared by the whole package."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]

#: A pandas or polars table, a structured or plain array, a dict of columns, or a list.
TableLike: TypeAlias = Any
#: A frozen continuous ``scipy.stats`` distribution.
Distribution: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
#: For the families of methods, which return tables that `_inference` builds.
DataFrame: TypeAlias = pd.DataFrame


Index: TypeAlias = pd.Index
