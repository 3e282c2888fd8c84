"""Other tools for clustered data. Each predicts `test`, and uses a cluster's effect if it was trained on.

GPBoost and CatBoost come with the extra `peers`. The mixed models are GPBoost's too.
"""

import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer

_TREES, _PATIENCE = 1000, 30


def matrices(train, test, cluster):
    """Encode for tools that need numbers, imputing from the training rows."""
    both = pd.get_dummies(pd.concat([train, test]).drop(columns=cluster), drop_first=True, dtype=float)
    imputer = SimpleImputer(add_indicator=True).fit(both.iloc[: len(train)])
    fitted, new = imputer.transform(both.iloc[: len(train)]), imputer.transform(both.iloc[len(train) :])
    center, spread = fitted.mean(axis=0), fitted.std(axis=0)
    codes = pd.factorize(train[cluster])[0]
    weights = 1 / np.bincount(codes)[codes]
    return (
        *(((m - center) / np.where(spread > 0, spread, 1))[:, spread > 0] for m in (fitted, new)),
        codes,
        weights / weights.mean(),
    )


def _likelihood(y):
    return "bernoulli_logit" if y.isin([0, 1]).all() else "gaussian"


def _groups(train, test, ids):
    """Number each level's groups, a subcluster within its cluster."""
    both = pd.concat([train, test])
    codes = np.column_stack([both.groupby(ids[: depth + 1]).ngroup() for depth in range(len(ids))])
    return codes[: len(train)], codes[len(train) :]


def _validation(codes, known):
    """Mark a fifth of the training rows, held out as the test rows are."""
    rng = np.random.default_rng(0)
    return (
        rng.permutation(len(codes)) % 5 == 0 if known else (rng.permutation(codes.max() + 1) % 5 == 0)[codes]
    )


def mixed_model(train, y, test, cluster, subcluster=None, slopes=False):
    """Main terms and random intercepts, perhaps with independent slopes on what varies within clusters."""
    import gpboost

    ids = [cluster, *filter(None, [subcluster])]
    fitted, new, codes, _ = matrices(train.drop(columns=ids[1:]), test.drop(columns=ids[1:]), cluster)
    groups, new_groups = _groups(train, test, ids)
    varying = pd.DataFrame(fitted).groupby(codes).nunique().max().to_numpy() > 1
    terms, new_terms = {}, {}
    if slopes and varying.any():
        terms = {
            "group_rand_coef_data": fitted[:, varying],
            "ind_effect_group_rand_coef": [1] * varying.sum(),
        }
        new_terms = {"group_rand_coef_data_pred": new[:, varying]}
    model = gpboost.GPModel(
        _likelihood(y), groups, **terms, matrix_inversion_method="cholesky", num_parallel_threads=1
    )
    fitted, new = (np.column_stack([np.ones(len(m)), m]) for m in (fitted, new))
    model.fit(y.to_numpy(), fitted)
    return model.predict(group_data_pred=new_groups, X_pred=new, **new_terms, predict_response=True)["mu"]


def gpboost_trees(train, y, test, cluster):
    """Boosted trees with a random intercept, stopped early."""
    import gpboost

    fitted, new, codes, _ = matrices(train, test, cluster)
    groups, new_groups = _groups(train, test, [cluster])
    params = {"learning_rate": 0.05, "max_depth": 4, "min_data_in_leaf": 10, "verbose": -1, "num_threads": 1}
    params["line_search_step_length"] = True  # or the steps depend on the outcome's unit
    y, out = y.astype(float), _validation(codes, test[cluster].isin(train[cluster]).any())

    def start(rows):
        model = gpboost.GPModel(_likelihood(y), groups[rows], num_parallel_threads=1)
        return model, gpboost.Dataset(fitted[rows], y[rows].to_numpy())

    model, data = start(~out)
    model.set_prediction_data(group_data_pred=groups[out])
    checks = {"valid_sets": data.create_valid(fitted[out], y[out].to_numpy()), "verbose_eval": False}
    tuned = gpboost.train(params, data, _TREES, model, early_stopping_rounds=_PATIENCE, **checks)
    model, data = start(np.full(len(y), True))
    booster = gpboost.train(params, data, tuned.best_iteration, model)
    return booster.predict(new, group_data_pred=new_groups, pred_latent=False)["response_mean"]


def catboost_trees(train, y, test, cluster):
    """CatBoost's defaults, stopped early, with the cluster as a category if the test rows' are known."""
    from catboost import CatBoostRegressor

    fitted, new, codes, weights = matrices(train, test, cluster)
    fitted, new, y = pd.DataFrame(fitted), pd.DataFrame(new), y.to_numpy(dtype=float)
    settings = {"learning_rate": 0.05, "thread_count": 1, "verbose": False, "allow_writing_files": False}
    if known := test[cluster].isin(train[cluster]).any():
        fitted["id"], new["id"] = (each[:, 0] for each in _groups(train, test, [cluster]))
        settings["cat_features"] = ["id"]
    out = _validation(codes, known)
    tuned = CatBoostRegressor(_TREES, early_stopping_rounds=_PATIENCE, **settings)
    tuned.fit(fitted[~out], y[~out], sample_weight=weights[~out], eval_set=(fitted[out], y[out]))
    model = CatBoostRegressor(tuned.get_best_iteration() + 1, **settings)
    return model.fit(fitted, y, sample_weight=weights).predict(new)
