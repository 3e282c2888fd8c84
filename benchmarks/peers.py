"""Other tools for clustered data. Each predicts `test`, and uses a cluster's effect if it was trained on.

GPBoost and CatBoost come with the extra `peers`. The mixed models are GPBoost's too.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder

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


def _with_intercept(matrix):
    return np.column_stack([np.ones(len(matrix)), matrix])


def _fit_mixed(y, matrix, groups, slopes=None):
    """Maximize the likelihood, with independent random slopes on the columns `slopes`.

    With a few binary rows in a cluster, the Laplace approximation has spurious maxima at huge variances.
    So the slopes' variances start small, beside the intercepts' own fit, which leads to lme4's maximum.
    """
    import gpboost

    terms, params = {}, {}
    if slopes is not None:
        terms = {"group_rand_coef_data": slopes, "ind_effect_group_rand_coef": [1] * slopes.shape[1]}
        if _likelihood(y) != "gaussian":
            intercepts = np.ravel(_fit_mixed(y, matrix, groups).get_cov_pars())
            params["init_cov_pars"] = np.append(intercepts, np.full(slopes.shape[1], 0.01))
    model = gpboost.GPModel(
        _likelihood(y), groups, **terms, matrix_inversion_method="cholesky", num_parallel_threads=1
    )
    return model.fit(y.to_numpy(), _with_intercept(matrix), params=params)


def mixed_model(train, y, test, cluster, subcluster=None, slopes=False):
    """Main terms and random intercepts, perhaps with independent slopes on what varies within clusters.

    A known cluster's effects are their conditional modes, as in lme4. A new cluster's are integrated out.
    """
    ids = [cluster, *filter(None, [subcluster])]
    fitted, new, codes, _ = matrices(train.drop(columns=ids[1:]), test.drop(columns=ids[1:]), cluster)
    groups, new_groups = _groups(train, test, ids)
    varying = pd.DataFrame(fitted).groupby(codes).nunique().max().to_numpy() > 1
    slopes = slopes and varying.any()
    model = _fit_mixed(y, fitted, groups, fitted[:, varying] if slopes else None)
    rows = {"group_data_pred": new_groups, "X_pred": _with_intercept(new)}
    rows |= {"group_rand_coef_data_pred": new[:, varying]} if slopes else {}
    if _likelihood(y) != "gaussian" and test[cluster].isin(train[cluster]).any():
        return expit(model.predict(**rows, predict_response=False)["mu"])
    return model.predict(**rows, predict_response=True)["mu"]


def gpboost_trees(train, y, test, cluster):
    """Boosted trees with a random intercept, started from the mixed model's main terms and stopped early.

    From a constant, the intercepts absorb what differs between clusters, and the trees hardly learn it.
    """
    import gpboost

    fitted, new, codes, _ = matrices(train, test, cluster)
    groups, new_groups = _groups(train, test, [cluster])
    params = {"learning_rate": 0.05, "max_depth": 4, "min_data_in_leaf": 10, "verbose": -1, "num_threads": 1}
    if _likelihood(y) == "gaussian":  # without a line search, the steps depend on the outcome's unit
        params, trees = params | {"line_search_step_length": True}, _TREES
    else:  # each tree costs a Laplace approximation
        params, trees = params | {"learning_rate": 0.5}, _TREES // 10
    y, out = y.astype(float), _validation(codes, test[cluster].isin(train[cluster]).any())

    def start(rows):
        terms = np.ravel(_fit_mixed(y[rows], fitted[rows], groups[rows]).get_coef())
        model = gpboost.GPModel(_likelihood(y), groups[rows], num_parallel_threads=1)
        offsets = _with_intercept(fitted) @ terms
        return model, gpboost.Dataset(fitted[rows], y[rows].to_numpy(), init_score=offsets[rows]), terms

    model, data, terms = start(~out)
    model.set_prediction_data(group_data_pred=groups[out])
    valid = data.create_valid(fitted[out], y[out].to_numpy(), init_score=_with_intercept(fitted[out]) @ terms)
    checks = {"valid_sets": valid, "verbose_eval": False, "early_stopping_rounds": _PATIENCE}
    tuned = gpboost.train(params, data, trees, model, **checks)
    model, data, terms = start(np.full(len(y), True))
    booster = gpboost.train(params, data, tuned.best_iteration, model)
    old, offsets = (
        _with_intercept(each) @ terms + booster.predict(each, ignore_gp_model=True, pred_latent=True)
        for each in (fitted, new)
    )
    return model.predict(
        y=y.to_numpy(), group_data_pred=new_groups, offset=old, offset_pred=offsets, predict_response=True
    )["mu"]


def catboost_trees(train, y, test, cluster):
    """CatBoost's defaults, stopped early, with the cluster as a category if the test rows' are known."""
    from catboost import CatBoostRegressor

    model, new = _catboost(CatBoostRegressor, train, y.to_numpy(dtype=float), test, cluster)
    return model.predict(new)


def catboost_classes(train, y, test, cluster):
    """As `catboost_trees`. Return the probability of each class seen, as a data frame."""
    from catboost import CatBoostClassifier

    codes, classes = pd.factorize(y, sort=True)
    model, new = _catboost(
        partial(CatBoostClassifier, classes_count=len(classes)), train, codes, test, cluster
    )
    return pd.DataFrame(model.predict_proba(new), columns=classes)


def multinomial(train, y, test, cluster):
    """scikit-learn's logistic regression on standardized columns, with a dummy for each known cluster."""
    fitted, new, _, weights = matrices(train, test, cluster)
    if test[cluster].isin(train[cluster]).any():
        dummies = OneHotEncoder(handle_unknown="ignore").fit(train[[cluster]])
        fitted, new = (
            sparse.hstack([each, dummies.transform(rows[[cluster]])])
            for each, rows in ((fitted, train), (new, test))
        )
    model = LogisticRegression(max_iter=1000).fit(fitted, y, weights)
    return pd.DataFrame(model.predict_proba(new), columns=model.classes_)


def _catboost(learner, train, y, test, cluster):
    fitted, new, codes, weights = matrices(train, test, cluster)
    fitted, new = pd.DataFrame(fitted), pd.DataFrame(new)
    settings = {"learning_rate": 0.05, "thread_count": 1, "verbose": False, "allow_writing_files": False}
    if known := test[cluster].isin(train[cluster]).any():
        fitted["id"], new["id"] = (each[:, 0] for each in _groups(train, test, [cluster]))
        settings["cat_features"] = ["id"]
    out = _validation(codes, known)
    out &= np.isin(y, y[~out]) | (y.dtype == float)  # it refuses to score a class that it has not seen
    tuned = learner(_TREES, early_stopping_rounds=_PATIENCE, **settings)
    tuned.fit(fitted[~out], y[~out], sample_weight=weights[~out], eval_set=(fitted[out], y[out]))
    return learner(tuned.get_best_iteration() + 1, **settings).fit(fitted, y, sample_weight=weights), new


def random_forest(train, y, test, cluster):
    """scikit-learn's forest, which knows no clusters."""
    fitted, new, _, weights = matrices(train, test, cluster)
    forest = RandomForestRegressor(100, min_samples_leaf=5, max_features=0.5, random_state=0)
    return forest.fit(fitted, y, weights).predict(new)
