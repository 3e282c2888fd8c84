"""Held-out risk on the real studies: the default library beside other libraries and other tools."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import expit
from sklearn.ensemble import StackingRegressor
from sklearn.model_selection import GroupKFold
from statsmodels.genmod.bayes_mixed_glm import BinomialBayesMixedGLM
from statsmodels.regression.mixed_linear_model import MixedLM
from xgboost import XGBRegressor

from benchmarks.peers import matrices
from benchmarks.runner import options, print_table, simulate
from benchmarks.studies import FOLDER, STUDIES
from libraries import GLM, Lasso, Mean, SplineGLM, XGBoost
from superlearner_h import Pooled, SuperLearner

FOLDS = 5


def _ours(library, train, y, test, cluster):
    return (
        SuperLearner(library, cluster=cluster, cv=2 if isinstance(library, Pooled) else None)
        .fit(train, y)
        .predict(test)
    )


def _stacking(train, y, test, cluster):
    """The pooled learners of the default library, with the same weights and with folds of whole clusters."""
    fitted, new, codes, weights = matrices(train, test, cluster)
    learners = [
        Mean(),
        GLM(),
        Lasso(),
        SplineGLM(),
        XGBoost(),
        *[GLM(interactions=True)] * (fitted.shape[1] <= 12),
    ]
    folds = list(GroupKFold(10).split(fitted, y, codes))
    model = StackingRegressor([(str(index), each) for index, each in enumerate(learners)], cv=folds)
    return model.fit(fitted, y, sample_weight=weights).predict(new)


def _plain_xgboost(train, y, test, cluster):
    fitted, new, _, weights = matrices(train, test, cluster)
    objective = "reg:logistic" if y.isin([0, 1]).all() else "reg:squarederror"
    return XGBRegressor(objective=objective, n_jobs=1).fit(fitted, y, sample_weight=weights).predict(new)


def _mixed_model(train, y, test, cluster):
    """A random intercept per cluster. A new cluster's is unknown, so predictions average over it."""

    fitted, new, codes, _ = matrices(train, test, cluster)
    fitted, new = (np.column_stack([np.ones(len(m)), m]) for m in (fitted, new))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not y.isin([0, 1]).all():
            return new @ MixedLM(y.to_numpy(), fitted, codes).fit().fe_params
        members = csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        model = BinomialBayesMixedGLM(y.to_numpy(), fitted, members, np.zeros(members.shape[1], dtype=int))
        size = model.k_fep + model.k_vcp + model.k_vc
        fit = model.fit_vb(mean=np.zeros(size), sd=np.full(size, 0.6), fit_method="L-BFGS-B")
    nodes, shares = np.polynomial.hermite_e.hermegauss(20)
    return expit((new @ fit.fe_mean)[:, None] + np.exp(fit.vcp_mean[0]) * nodes) @ shares / shares.sum()


METHODS = {
    "default": partial(_ours, "default"),
    "glm": partial(_ours, "glm"),
    "paper": partial(_ours, "paper"),
    "XGBoost()": partial(_ours, Pooled(XGBoost())),
    "XGBRegressor": _plain_xgboost,
    "Stacking": _stacking,
    "mixed model": _mixed_model,
}


def repetition(study, method, split, rng):
    """Every method gets the same outer folds. Clusters count equally in both risks."""
    X, y = study.prediction_data()
    codes = pd.factorize(X[study.cluster])[0]
    folds, errors = (
        (np.random.default_rng(split).permutation(codes.max() + 1) % FOLDS)[codes],
        np.empty(len(y)),
    )
    for out in (folds == fold for fold in range(FOLDS)):
        errors[out] = y[out] - METHODS[method](X[~out], y[~out], X[out], study.cluster)
    means = pd.DataFrame({"error": errors, "square": errors**2}).groupby(codes).mean()
    return [{"cluster": (means.error**2).mean(), "individual": means.square.mean()}]


def main():
    settings = options(__doc__, 1)
    if not FOLDER.is_dir():
        sys.exit(f"The studies are not in {FOLDER}. Point SUPERLEARNER_H_STUDIES at them.")
    splits, settings.repetitions = range(settings.repetitions), 1
    risks = {
        (name, method): pd.concat(
            simulate(
                f"prediction {name} {method} {split}", partial(repetition, study, method, split), settings
            )
            for split in splits
        ).mean()
        for name, study in STUDIES.items()
        if settings.only in name
        for method in METHODS
    }
    for level in ("cluster", "individual"):
        table = pd.Series({key: risk[level] for key, risk in risks.items()}).unstack()[list(METHODS)]
        ratios = table.div(table["default"], axis=0)
        rows = [
            [name, f"{table['default'][name]:.4g}", *(f"{r:.3f}" for r in row[1:])]
            for name, row in ratios.iterrows()
        ]
        rows.append(["geometric mean", "", *(f"{r:.3f}" for r in np.exp(np.log(ratios).mean())[1:])])
        print_table([f"{level} risk", *METHODS], rows)
        best = ratios[["glm", "paper", "XGBoost()", "XGBRegressor"]].min(axis=1)
        print(
            f"default over each study's best of glm, paper and XGBoost: {np.exp(-np.log(best).mean()):.3f}\n"
        )


if __name__ == "__main__":
    main()
