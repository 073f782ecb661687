"""How every kernel estimator checks and chooses its bandwidth."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np

from recsurv._arguments import check_choice, is_number, listed
from recsurv.estimators.base import PointEstimator
from recsurv.estimators.kernel.smoothing_recipe import SmoothingRecipe
from recsurv.inference.recipe import KernelRecipe
from recsurv.inference.scores import Scorer
from recsurv.inference.selection import cross_validated_bandwidth
from recsurv.numerics import bandwidth as rules
from recsurv.numerics.kernels import KERNELS, Kernel
from recsurv.numerics.product_limit import Jumps, ProductLimit
from recsurv.numerics.rounding import Grain

#: The multiples of the automatic bandwidth that `bandwidth="cv"` tries.
_CV_MULTIPLES = 2.0 ** (np.arange(-6, 6) / 3)


class KernelEstimator(PointEstimator):
    """A subclass's `_fit` calls `_smooth`, or else chooses the bandwidth with `_settle`."""

    bandwidth: float | str
    kernel: str

    #: The rules that start from the estimator's own bandwidth.
    _own_rules: ClassVar[tuple[str, ...]] = ("auto", "cv")
    #: The share of the bandwidth at which the default limits fit each resample a second time.
    _undersmoothing: ClassVar[float] = 0.5

    _recipe: KernelRecipe

    def _check_arguments(self) -> None:
        super()._check_arguments()
        named = isinstance(self.bandwidth, str) and self.bandwidth in rules.RULES
        if not named and not (is_number(self.bandwidth) and float(self.bandwidth) > 0):
            raise ValueError(
                f"`bandwidth` must be a positive number or one of {listed(rules.RULES)}; "
                f"got {self.bandwidth!r}."
            )
        check_choice("kernel", self.kernel, KERNELS)

    def _get_scorer(self) -> Scorer:
        return self._scorer

    def _settle(
        self,
        draft: KernelRecipe,
        grain: Grain,
        jumps: Callable[[], Jumps],
        automatic: Callable[[], float],
    ) -> float:
        """Choose the bandwidth. `automatic` gives the estimator's own, for a Gaussian kernel.

        It and `jumps` are called only by a rule that needs them.
        """
        self._scorer = Scorer.of(draft.sample, grain)
        rule, scale = self.bandwidth, Kernel(self.kernel).gaussian_equivalent
        if not isinstance(rule, str):
            chosen = float(rule)
        elif rule == "devroye":
            chosen = rules.devroye(draft.sample)
        else:
            gaussian = automatic() if rule in self._own_rules else getattr(rules, rule)(jumps())
            chosen = scale * max(gaussian, grain.least_bandwidth)
        if not chosen > 0:
            raise ValueError(
                f"`bandwidth={rule!r}` needs events at two or more different times, but here all "
                "the mass is on one sample value. Give `bandwidth` as a number."
            )
        if rule == "cv":
            candidates = np.unique(
                np.maximum(chosen * _CV_MULTIPLES, scale * grain.least_bandwidth)
            )
            chosen = cross_validated_bandwidth(draft, self._scorer, candidates)
        self.bandwidth_ = float(chosen)
        how = self.kernel + f", {rule} rule" * isinstance(rule, str)
        self._facts["bandwidth"] = (self.bandwidth_, how)
        return self.bandwidth_

    def _smooth(self, draft: SmoothingRecipe, grain: Grain, steps: ProductLimit) -> float:
        """Settle the bandwidth, and smooth the sample's own steps with it."""
        jumps, automatic = partial(draft.jumps, steps), partial(draft.bandwidth_from, steps, grain)
        recipe = draft.with_bandwidth(self._settle(draft, grain, jumps, automatic))
        self._recipe, self._curves = recipe, recipe.curves_from(steps)
        return recipe.bandwidth

    def _rougher_recipe(self) -> KernelRecipe | None:
        """A fit with little bias, however smooth the user's own; None if that is rough already."""
        grain, scale = self._scorer.grain, self._recipe.kernel.gaussian_equivalent
        automatic = scale * self._recipe.automatic_bandwidth(grain) or self.bandwidth_
        wanted = self._undersmoothing * min(self.bandwidth_, automatic)
        wanted = max(wanted, self._undersmoothing**2 * automatic, scale * grain.least_bandwidth)
        return self._recipe.with_bandwidth(wanted) if wanted < 0.99 * self.bandwidth_ else None
