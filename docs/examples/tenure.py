"""How long do customers stay? Boosting on one snapshot of current customers, with no follow-up.

The data are simulated. Age at signing up has a curved effect, a discount helps only up to a point,
and some ages were never recorded. It needs LightGBM, which the extra `boost` installs.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.inspection import PartialDependenceDisplay
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from recsurv import BoostedSurvival


def true_median(customers):
    by_age = -(((customers["age"] - 50) / 25) ** 2)
    by_discount = np.minimum(customers["discount"], 15) / 25
    return 2 * np.exp(by_age + by_discount + 0.4 * (customers["channel"] == "referral"))


rng, n = np.random.default_rng(0), 60_000
everyone = pd.DataFrame({"age": rng.uniform(20, 80, n), "discount": rng.uniform(0, 30, n)})
everyone["channel"], everyone["account"] = rng.choice(["advert", "referral", "shop"], n), range(n)
years = true_median(everyone) * rng.weibull(1.5, n) / np.log(2) ** (1 / 1.5)
since = rng.uniform(0, 30, n)  # they signed up at a constant rate
X, y = everyone[years > since], pd.DataFrame({"backward": since})[years > since]
recorded = X.assign(age=X["age"].mask(rng.random(len(X)) < 0.1))

columns = make_column_transformer(
    ("drop", ["account"]), remainder="passthrough", verbose_feature_names_out=False
).set_output(transform="pandas")
model = BoostedSurvival(sampling="stationary", monotonic_cst={"discount": 1})
grid = {"boostedsurvival__max_leaf_nodes": [2, 6]}
search = GridSearchCV(make_pipeline(columns, model), grid, cv=2).fit(recorded, y)

best, some = search.best_estimator_[-1], everyone.head(300)
print(f"{len(X):,} current customers; trees of {best.max_leaf_nodes} leaves")
print(pd.Series(best.feature_importances_, best.feature_names_in_).round(1).to_dict())
print(
    f"Typical error of a median: {np.median(abs(search.predict(some) / true_median(some) - 1)):.0%}"
)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", sharey=True)
names = ["age", "discount"]
PartialDependenceDisplay.from_estimator(search, some, names, ax=axes, grid_resolution=20)
for ax, name in zip(axes, names, strict=True):
    values = ax.lines[0].get_xdata()
    truth = [true_median(some.assign(**{name: value})).mean() for value in values]
    ax.plot(values, truth, "k--")
axes[0].set(ylabel="Median years as a customer", ylim=(0, 5))
axes[1].set(ylabel=None)
axes[1].legend(axes[1].lines, ["Boosted", "Truth"])
figure.savefig("tenure.png", dpi=100)
