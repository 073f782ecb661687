"""Do women who have given birth conceive sooner? The data are those of `conception.py`."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from recsurv import (
    ParametricSurvival,
    SplineSurvival,
    Stratified,
    as_cohort,
    compare_models,
    goodness_of_fit_test,
    logrank_test,
)

women = pd.read_csv(sys.argv[1])
women["step"] = np.where(women["durtry_p"] == 2, 12, 1)
women["birth"] = np.where(women["parity"] > 0, "parous", "nulliparous")
clusters = pd.read_csv(Path(sys.argv[1]).with_name("nsfg_2002_clusters.csv"))
survey = clusters.merge(women, how="left").fillna({"weight": 0})
design = {"sampling_weight": "weight", "sampling_cluster": "secu", "sampling_stratum": "sest"}
cohort = as_cohort(survey, backward="months", resolution="step", rounding="nearest", **design)

print(f"The same time to conceive: p = {logrank_test(cohort, 'birth').pvalue:.2g}")

# Which families fit, and does the choice matter?
assumed = {"sampling": "stationary", "heaping": (6, 12)}
families = ["exponential", "weibull", "lognormal", "loglogistic", "lomax"]
models = {name: ParametricSurvival(name, **assumed).fit(cohort) for name in families}
table = compare_models(models)[["aic", "median"]]
table["S(12)"] = [models[name].predict_survival(12).item() for name in table.index]
table["p of fit"] = [goodness_of_fit_test(models[name], cohort).pvalue for name in table.index]
print(table.round({"aic": 1, "median": 1, "S(12)": 2, "p of fit": 3}).to_string())

# They differ in the first weeks, so compare the women who are still trying after three months.
groups = Stratified(SplineSurvival(start=3, **assumed), by="birth").fit(cohort)
print(groups.predict_survival([6, 12, 24]).round(2).to_string())
print(groups.contrast([6, 12, 24]).round(2).to_string())

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
months = np.linspace(3, 36, 67)
groups.plot(axes[0], times=months).set(ylabel="Still trying, of those trying at 3 months")
groups.plot_contrast(axes[1], times=months, kind="simultaneous")
for ax in axes:
    ax.set_xlabel("Months of trying")
figure.savefig("parity.png", dpi=90)
