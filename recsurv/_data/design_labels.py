"""Reading the labels of a survey's clusters and strata."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv._data import tables
from recsurv._data.checks import RowChecks
from recsurv._data.design import SINGLE_CLUSTER_RULES, SurveyDesign
from recsurv._utils.arguments import check_choice, listed
from recsurv._utils.arrays import totals_by
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_WHOLE_SURVEY: ContextVar[pd.Series | None] = ContextVar("whole_survey", default=None)
_NAMED = 8


@contextmanager
def as_subpopulation_of(sizes: pd.Series | None) -> Iterator[None]:
    """Read any cohort as part of a survey with so many clusters in each stratum, by its label.

    A wrapper needs this to fit some of the rows through a pipeline, which passes on rows alone.
    """
    token = _WHOLE_SURVEY.set(sizes)
    try:
        yield
    finally:
        _WHOLE_SURVEY.reset(token)


@dataclass(frozen=True)
class _Labels:
    codes: IntArray  #: each row's place among the `distinct`; 0 if its label is missing
    distinct: pd.Index

    @classmethod
    def read(cls, column: pd.Series, role: str, checks: RowChecks) -> "_Labels":
        name = tables.name_in_messages(column, role)
        try:
            codes, distinct = pd.factorize(column)
        except TypeError as error:
            raise ValueError(f"{name} must hold labels, such as numbers or text.") from error
        if distinct.dtype.kind not in "iufb":  # padding makes no other label, and alone makes none
            cells = [each.strip() or None if isinstance(each, str) else each for each in distinct]
            places, distinct = pd.factorize(pd.Series([*cells, None], dtype=object))
            codes = places[codes]
        missing = codes < 0
        remedy = "Every row needs one, even with a `sampling_weight` of 0. Fill it in."
        checks.reject(missing, f"{name} is missing", remedy, excusable=False)
        return cls(np.maximum(codes, 0), pd.Index(distinct.tolist() or [0], tupleize_cols=False))

    @property
    def hashes(self) -> np.ndarray:
        return pd.util.hash_array(self.distinct.astype(str).to_numpy(dtype=object))


@dataclass(frozen=True)
class DesignLabels:
    """A table's `sampling_cluster` and `sampling_stratum`, of which one may be absent."""

    clusters: _Labels | None
    strata: _Labels | None
    single_cluster: str

    @classmethod
    def read(
        cls, frame: pd.DataFrame, positions: Mapping[str, int], checks: RowChecks
    ) -> "DesignLabels | None":
        clusters, strata = (
            _Labels.read(frame.iloc[:, positions[role]], role, checks)
            if role in positions
            else None
            for role in tables.DESIGN
        )
        if clusters is None and strata is None:
            return None
        rule = "raise"
        if tables.SINGLE_CLUSTER in positions and len(frame):
            rules = frame.iloc[:, positions[tables.SINGLE_CLUSTER]].unique().tolist()
            rule = rules[0] if len(rules) == 1 else rules
            check_choice(tables.SINGLE_CLUSTER, rule, SINGLE_CLUSTER_RULES)
        return cls(clusters, strata, rule)

    def design(
        self, count: FloatArray, kept: BoolArray | None = None
    ) -> tuple[IntArray, SurveyDesign, pd.Series]:
        """Each row's cluster, the design, and the number of clusters in each stratum by label.

        Clusters are nested: one label in two strata is two clusters. A cluster counts only if some
        row of it is `kept`.
        """
        strata = self.strata or _Labels(np.zeros(count.size, dtype=np.intp), pd.Index([0]))
        cluster: IntArray
        if self.clusters is None:
            cluster, stratum, copies = np.arange(count.size), strata.codes, count
            fingerprints = np.empty(0, dtype=np.uint64)
        else:
            cluster, width = self.clusters.codes, self.clusters.distinct.size
            pairs: IntArray = np.arange(width)
            if self.strata is not None:
                cluster, pairs = pd.factorize(strata.codes * width + cluster)
            stratum, copies = pairs // width, np.ones(pairs.size)
            if kept is not None:
                copies = (np.bincount(cluster, kept, pairs.size) > 0).astype(float)
            fingerprints = 3 * strata.hashes[stratum] + self.clusters.hashes[pairs % width]
        sizes = pd.Series(totals_by(stratum, copies, strata.distinct.size), strata.distinct)
        if (whole := _WHOLE_SURVEY.get()) is not None and sizes.index.isin(whole.index).all():
            others = whole[~whole.index.isin(sizes.index)]
            sizes = np.maximum(sizes, whole.reindex(sizes.index))
            sizes = pd.concat([sizes, others]) if len(others) else sizes
        single = sorted(sizes.index[(sizes > 0) & (sizes <= 1)].tolist(), key=str)
        names = listed(single[:_NAMED]) + f" and {len(single) - _NAMED} more" * (
            len(single) > _NAMED
        )
        design = SurveyDesign(
            stratum=stratum,
            copies=copies,
            sizes=sizes.to_numpy(dtype=float),
            fingerprints=fingerprints,
            single_cluster=self.single_cluster,
            single_names=names * (self.strata is not None),
            starts=np.arange(stratum.size + 1),
            cluster=np.arange(stratum.size),
            proportion=np.ones(stratum.size),
        )
        return cluster, design, sizes
