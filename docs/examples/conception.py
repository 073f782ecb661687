"""How many women who try to conceive are still trying after a year?

The US National Survey of Family Growth 2002 (NCHS) asked women who were trying to conceive how long
they had been. That is a backward time, with no follow-up. Pass the path of a CSV file with one row
for each, and the columns `months`, `durtry_p` (2 if she answered in years), `parity`, and the
survey's `weight`, stratum `sest` and cluster `secu`. Beside it, `nsfg_2002_clusters.csv` lists the
`sest` and `secu` of all the survey's clusters.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from recsurv import (
    AcceleratedFailureTime,
    BackwardRecurrenceSurvival,
    CohortTransformer,
    ParametricSurvival,
    SplineSurvival,
    as_cohort,
    sensitivity,
)

women = pd.read_csv(sys.argv[1])
women["step"] = np.where(women["durtry_p"] == 2, 12, 1)
# These women are a subpopulation. A cluster that has none of them stays, with a weight of 0.
clusters = pd.read_csv(Path(sys.argv[1]).with_name("nsfg_2002_clusters.csv"))
survey = clusters.merge(women, how="left").fillna({"weight": 0})
design = {"sampling_weight": "weight", "sampling_cluster": "secu", "sampling_stratum": "sest"}
cohort = as_cohort(survey, backward="months", resolution="step", rounding="nearest", **design)

# Some who answered in months will have rounded to half a year, or to a year.
heaping = (6, 12)
models = {
    "Kernel": BackwardRecurrenceSurvival(heaping=heaping),
    "Spline": SplineSurvival(sampling="stationary", heaping=heaping),
    "Weibull": ParametricSurvival("weibull", sampling="stationary", heaping=heaping),
    "Lomax": ParametricSurvival("lomax", sampling="stationary", heaping=heaping),
}
figure, axes = plt.subplots(1, 4, figsize=(15, 3.8), sharey=True, layout="constrained")
print("Still trying after 12 months")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    year = model.fit(cohort).confidence_band([12], random_state=0)
    print(f"{name:10}{year.estimate[0]:.3f} ({year.lower[0]:.3f} to {year.upper[0]:.3f})")
    model.plot_fit(ax).set(title=name, xlabel="Months of trying so far, up to five years")
print(f"{'Published':10}0.155 (0.086 to 0.275)")
figure.savefig("conception.png", dpi=90)

# The kernel estimator warns that the first weeks leave its curve open. This one needs none of them.
later = BackwardRecurrenceSurvival(heaping=heaping, start=3).fit(cohort)
year = later.confidence_band([12], random_state=0)
print(
    f"Of those still trying after 3 months: {year.estimate[0]:.2f} "
    f"({year.lower[0]:.2f} to {year.upper[0]:.2f})"
)

X = pd.DataFrame({"has given birth": survey["parity"] > 0})
regression = AcceleratedFailureTime(sampling="stationary", heaping=heaping).fit(X, cohort)
ratio, lower, upper = regression.summary().iloc[0][["time_ratio", "ratio_lower", "ratio_upper"]]
print(f"After a birth it takes {ratio:.2f} ({lower:.2f} to {upper:.2f}) times as long")

# The data can check neither a trend in the number who began to try, nor how answers were rounded.
reader = CohortTransformer(backward="months", resolution="step", **design)
vary = {
    "spline__onset_growth": [-0.1 / 12, 0, 0.1 / 12],  # up to 10% a year
    "reader__rounding": ["nearest", "down"],
}
pipeline = Pipeline([("reader", reader), ("spline", models["Spline"])])
result = sensitivity(pipeline, survey, vary=vary, times=[12])
estimates = result.to_frame()["estimate"]
print(f"Over these assumptions, the spline gives {estimates.min():.2f} to {estimates.max():.2f}")
result.plot().set(xlabel="Growth of the onset rate, per month", ylabel="Still trying after a year")
plt.savefig("conception_sensitivity.png", dpi=90)
