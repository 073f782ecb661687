"""How many women who try to conceive are still trying after a year?

The US National Survey of Family Growth 2002 (NCHS) asked women who were trying to conceive how long
they had been. That is a backward time, with no follow-up. Pass the path of a CSV file with one row
for each, and the columns `months`, `durtry_p` (2 if she answered in years), `weight` (the survey's)
and `parity`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from recsurv import (
    AcceleratedFailureTime,
    BackwardRecurrenceSurvival,
    ParametricSurvival,
    SplineSurvival,
    as_cohort,
)

women = pd.read_csv(sys.argv[1])
women["step"] = np.where(women["durtry_p"] == 2, 12, 1)
cohort = as_cohort(
    women, backward="months", sampling_weight="weight", resolution="step", rounding="nearest"
)

# Some who answered in months will have rounded to half a year, or to a year.
heaping = (6, 12)
models = {
    "Kernel": BackwardRecurrenceSurvival(heaping=heaping),
    "Spline": SplineSurvival(sampling="stationary", heaping=heaping),
    "Weibull": ParametricSurvival("weibull", sampling="stationary", heaping=heaping),
}
figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), sharey=True, layout="constrained")
print("Still trying after 12 months")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    year = model.fit(cohort).confidence_band([12], random_state=0)
    print(f"{name:10}{year.estimate[0]:.3f} ({year.lower[0]:.3f} to {year.upper[0]:.3f})")
    model.plot_fit(ax).set(title=name, xlabel="Months of trying so far, up to five years")
print(f"{'Published':10}0.155 (0.086 to 0.275)")
figure.savefig("conception.png", dpi=90)

X = pd.DataFrame({"has given birth": women["parity"] > 0})
regression = AcceleratedFailureTime(sampling="stationary", heaping=heaping).fit(X, cohort)
ratio, lower, upper = regression.summary().iloc[0][["time_ratio", "ratio_lower", "ratio_upper"]]
print(f"After a birth it takes {ratio:.2f} ({lower:.2f} to {upper:.2f}) times as long")
