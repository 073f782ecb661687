"""The lifetime density in a simulated cohort whose onsets are recalled too early."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from recsurv import DeconvolvedKDE, LyndenBellKDE
from recsurv.datasets import make_prevalent_cohort

error = stats.expon(scale=1)  # reported minus true duration, as a validation study might find
cohort, truth = make_prevalent_cohort(2000, error=error, random_state=0)

model = DeconvolvedKDE(error).fit(cohort)
naive = LyndenBellKDE().fit(cohort)
print(
    f"Median {model.median_:.2f}, truly {truth.median():.2f}; "
    f"ignoring the error, {naive.median_:.2f}"
)

times = np.linspace(0, 5, 101)
ax = model.plot(times=times, n_resamples=200, label="Estimate, 95% band")
ax.plot(times, truth.pdf(times), color="black", linestyle="--", label="Truth")
naive.plot(ax, times=times, band=False, color="tab:red", label="Ignoring the error")
ax.set_title("From misreported onsets (simulated)")
ax.legend(frameon=False)
plt.savefig("deconvolved.png", dpi=90)
