"""How long an illness lasts, from one simulated survey of the sick during a growing outbreak."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from recsurv import BackwardRecurrenceSurvival, SplineSurvival, sensitivity
from recsurv.datasets import make_recurrence_times

growth = np.log(2) / 14  # new cases double every 14 days
illness = stats.weibull_min(1.5, scale=12)
cohort, truth = make_recurrence_times(
    2000, illness, onset_growth=growth, follow_up=30, random_state=0
)
so_far, days = cohort[["entry"]], np.arange(31)

fits = {
    "Days so far, growth ignored": BackwardRecurrenceSurvival().fit(so_far),
    "Days so far, growth known": BackwardRecurrenceSurvival(onset_growth=growth).fit(so_far),
    "With follow-up, growth estimated": SplineSurvival(
        sampling="stationary", onset_growth="estimate"
    ).fit(cohort),
}
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
for name, model in fits.items():
    print(f"{name:34}median {model.median_:.1f} days")
    model.plot(left, times=days, label=name, band=False)
print(f"{'Truth':34}median {truth.median():.1f} days")
rate, lower, upper = model.summary().loc["onset_growth", ["estimate", "lower", "upper"]]
print(f"Growth {rate:.3f} ({lower:.3f} to {upper:.3f}) a day, truly {growth:.3f}")
left.plot(days, truth.sf(days), color="black", linestyle="--", label="Truth")
left.set(xlabel="Days since onset", title="A growing outbreak (simulated)")
left.legend(frameon=False)

# With neither follow-up nor counts of cases, show the answer under each growth that is plausible.
vary = {"onset_growth": [0, 0.025, 0.05, 0.075]}
sensitivity(BackwardRecurrenceSurvival(), so_far, vary=vary, statistic="median").plot(right)
right.plot(growth, truth.median(), "k*", markersize=12)
right.set(xlabel="Assumed growth, per day", title="From days so far; the star is the truth")
figure.savefig("outbreak.png", dpi=90)
