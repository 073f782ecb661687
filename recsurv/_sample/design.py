"""A survey's clusters and strata, and the variance of a total under them (Binder 1983)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from recsurv._utils.arrays import totals_by
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

SINGLE_CLUSTER_RULES = ("raise", "adjust", "certainty")


@stored_as("survey_design")
@dataclass(frozen=True, kw_only=True)
class SurveyDesign:
    """Clusters that were drawn with replacement, independently in each stratum.

    A stratum may have more clusters than are listed, since some hold none of a subpopulation.
    """

    stratum: IntArray  #: of each listed cluster
    #: With strata alone, each row is listed as a cluster, and stands for so many of them.
    copies: FloatArray
    sizes: FloatArray  #: the number of clusters in each stratum
    #: A hash of each cluster's labels, to recognize it in other rows. Empty for strata alone.
    fingerprints: np.ndarray
    single_cluster: str = "raise"
    single_names: str = ""  #: for messages, the labels of the strata that have one cluster

    # The sparse matrix `members`, in a form that every version of SciPy reads.
    starts: IntArray
    cluster: IntArray
    proportion: FloatArray

    @cached_property
    def members(self) -> sparse.csr_matrix:
        """For each value of the rows' `membership`, the proportion of them in each cluster."""
        shape = self.starts.size - 1, self.stratum.size
        return sparse.csr_matrix((self.proportion, self.cluster, self.starts), shape)

    def merged(self, cluster: IntArray, count: FloatArray, starts: IntArray) -> "SurveyDesign":
        """The design once each run of these rows, which lie in one cluster each, is one row."""
        ends = np.append(starts, count.size)
        proportion = np.ones(count.size)
        if starts.size < count.size:
            proportion = count / np.repeat(np.add.reduceat(count, starts), np.diff(ends))
        return replace(self, starts=ends, cluster=cluster, proportion=proportion)

    @property
    def has_clusters(self) -> bool:
        return self.fingerprints.size > 0

    @property
    def is_single(self) -> BoolArray:
        return (self.sizes > 0) & (self.sizes < 1 + 1e-9)

    @property
    def is_certain(self) -> BoolArray:
        """The strata that add no variance."""
        return (self.sizes == 0) | (self.is_single & (self.single_cluster == "certainty"))

    @cached_property
    def varying_sizes(self) -> FloatArray:
        """Beside an empty cluster, a single one has the variance of its total about 0.

        That is the mean of all influences, so this is the rule "adjust".
        """
        return np.where(self.sizes < 1 + 1e-9, 2.0, self.sizes)

    @cached_property
    def factors(self) -> FloatArray:
        """m / (m - 1), for the m clusters of each stratum."""
        return self.varying_sizes / (self.varying_sizes - 1) * ~self.is_certain

    def _about_means(self, totals: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each cluster's totals less the means of its stratum, and those means."""
        strata, listed = self.sizes.size, np.arange(self.stratum.size)
        by_stratum = sparse.csr_matrix(
            (np.ones(listed.size), (self.stratum, listed)), (strata, listed.size)
        )
        means = by_stratum @ totals / self.varying_sizes[:, np.newaxis]
        copies = self.copies[:, np.newaxis]
        return totals / np.where(copies > 0, copies, 1) - means[self.stratum], means

    def centered(self, totals: FloatArray) -> FloatArray:
        """Times the clusters' totals of anything else, these give the grand totals' covariance."""
        return self.factors[self.stratum, np.newaxis] * self._about_means(totals)[0]

    def deviations(self, totals: FloatArray) -> FloatArray:
        """From the clusters' totals of some columns, a matrix D such that D'D is the covariance of
        their grand totals.
        """
        strata, (own, means) = self.sizes.size, self._about_means(totals)
        unlisted = np.maximum(self.varying_sizes - totals_by(self.stratum, self.copies, strata), 0)
        weights = np.append(self.factors[self.stratum] * self.copies, self.factors * unlisted)
        return np.sqrt(weights)[:, np.newaxis] * np.vstack([own, -means])

    @property
    def fault(self) -> str:
        """Why the design gives no variance, if it gives none."""
        if self.single_cluster != "raise" or not self.is_single.any():
            return ""
        if not self.single_names:
            return (
                "All rows are in one `sampling_cluster`, and a variance needs two or more. If the "
                "subjects were sampled one by one, leave that column out."
            )
        unit = "cluster" if self.has_clusters else "subject"
        return (
            f"There is only one {unit} in the `sampling_stratum` {self.single_names}, so its "
            "variance cannot be estimated. If rows were removed to study a subpopulation, keep "
            "them with a `sampling_weight` of 0. Otherwise merge such a stratum with a similar "
            "one, or go on with `as_cohort(..., single_cluster='adjust')`, which errs on the wide "
            f"side; or with 'certainty' if the {unit} was certain to be sampled."
        )
