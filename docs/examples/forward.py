"""Survival with dementia from follow-up alone, in a simulated study that trusts no onset date."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from recsurv import CohortTransformer, ForwardRecurrenceSurvival
from recsurv.datasets import make_dementia_study
from recsurv.metrics import EventStratifiedKFold

study, truths = make_dementia_study(6000, random_state=0)
diagnosis = "probable Alzheimer's"
patients, truth = study[study["diagnosis"] == diagnosis], truths[diagnosis]

reader = CohortTransformer(
    recruitment="recruitment_date",
    exit="exit_date",
    event="status",
    event_values="dead",
    unit="years",
)
pipeline = Pipeline([("cohort", reader), ("model", ForwardRecurrenceSurvival())])
folds = EventStratifiedKFold(shuffle=True, random_state=0)
search = GridSearchCV(pipeline, {"model__bandwidth": [0.25, 0.5, 1, 2, 4]}, cv=folds).fit(patients)
model = search.best_estimator_["model"]
print(
    f"Bandwidth {model.bandwidth_:g}; median {model.median_:.2f} years, truly {truth.median():.2f}"
)

years = np.linspace(0, 5, 51)
ax = model.plot(times=years, label="Estimate, 95% band")
ax.plot(years, truth.sf(years), color="black", linestyle="--", label="Truth")
ax.set(xlabel="Years since onset", title="From follow-up alone (simulated)")
ax.legend(frameon=False)
plt.savefig("forward.png", dpi=90)
