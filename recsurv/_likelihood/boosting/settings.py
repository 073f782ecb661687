"""From the arguments of `BoostedSurvival` to LightGBM's parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from recsurv._data.covariates import coefficient_names
from recsurv._utils.arguments import (
    check_count,
    check_flag,
    check_flag_or_auto,
    check_n_jobs,
    check_number,
    check_seed,
    listed,
)


def check_tree_arguments(estimator: Any) -> None:
    for name, least in (("n_estimators", 1), ("max_leaf_nodes", 2), ("min_samples_leaf", 1)):
        check_count(name, getattr(estimator, name), least)
    check_count("n_iter_no_change", estimator.n_iter_no_change, 1)
    if estimator.max_depth is not None:
        check_count("max_depth", estimator.max_depth, 1)
    check_number("learning_rate", estimator.learning_rate, 0)
    check_number("l2_regularization", estimator.l2_regularization, 0, closed=True)
    check_number("max_features", estimator.max_features, 0)
    check_number("max_features", estimator.max_features, high=1, closed=True)
    if estimator.validation_fraction is not None:
        check_number("validation_fraction", estimator.validation_fraction, 0, 1)
    check_flag_or_auto("refit", estimator.refit)
    check_flag("extra_trees", estimator.extra_trees)
    check_flag("early_stopping", estimator.early_stopping)
    check_seed(estimator.random_state)
    check_n_jobs(estimator.n_jobs)


def tree_settings(estimator: Any, seed: int) -> dict[str, Any]:
    """The estimator must have read its covariates."""
    names = coefficient_names(estimator).tolist()
    categorical = [k for k, name in enumerate(names) if name in estimator.categories_]
    settings = {
        "learning_rate": float(estimator.learning_rate),
        "num_leaves": int(estimator.max_leaf_nodes),
        "max_depth": int(estimator.max_depth or -1),
        "min_sum_hessian_in_leaf": int(estimator.min_samples_leaf),
        "lambda_l2": float(estimator.l2_regularization),
        "feature_fraction_bynode": float(estimator.max_features),
        "extra_trees": bool(estimator.extra_trees),
        "categorical_feature": categorical,
        "seed": seed,
    }
    signs = _monotone_signs(estimator.monotonic_cst, names)
    if constrained := [names[k] for k in categorical if signs[k]]:
        raise ValueError(
            f"`monotonic_cst` constrains the categorical {listed(constrained)}. If its levels have "
            "an order, give them as numbers."
        )
    return settings | ({"monotone_constraints": signs} if any(signs) else {})


def _monotone_signs(constraints: Any, names: list[str]) -> list[int]:
    if constraints is None or isinstance(constraints, Mapping):
        if unknown := [name for name in constraints or () if name not in names]:
            raise ValueError(
                f"`monotonic_cst` names {listed(unknown)}, but `X` has {listed(names[:20])}."
            )
        constraints = [(constraints or {}).get(name, 0) for name in names]
    if np.shape(constraints) != (len(names),) or any(c not in (-1, 0, 1) for c in constraints):
        raise ValueError(
            f"`monotonic_cst` must hold -1, 0 or 1 for each of the {len(names)} columns, or map "
            f"their names to those; got {constraints!r}."
        )
    return [int(sign) for sign in constraints]
