"""The named libraries, published through the entry-point group `superlearner_h.libraries`."""

from typing import Any

from sklearn.base import clone

from libraries._learners import (
    GLM,
    BoostedGLM,
    ElasticNet,
    KernelRidge,
    Lasso,
    Mean,
    QuantileRegression,
    RandomForest,
    SplineGLM,
    XGBoost,
)
from superlearner_h._ensemble import Candidate, ClusterLevel, Pooled, Task

from . import for_classes
from .bounded import Bounded
from .levels import at_finest, finest_count, has_middle_level, has_rows, size_and_stride, subcluster

# A nuisance model gets flexible learners only from so many clusters, and so many rows for them to fit.
_FLEXIBLE_CLUSTERS = 20
_FLEXIBLE_ROWS = 300
# With fewer, its trees would use the clusters' means to tell the clusters apart, and absorb their residuals.
_CONTEXT_CLUSTERS = 100
# Up to so many, the variance leaves out each cluster in turn.
_REFITTED_CLUSTERS = 300


def glm(task: Task) -> dict[str, Candidate]:
    """The mean and main-terms GLMs at each level, and with context. For a quantile, quantile regressions."""
    if task.n_classes > 2:
        return for_classes.glm(task)
    library = _constant(task) | {"glm_cluster": ClusterLevel(_line(task))}
    if task.cluster_outcome and task.n_rows > task.n_clusters:
        return library
    if has_middle_level(task):
        library["glm_subcluster"] = subcluster(_line(task))
    return library | {"glm_pooled": Pooled(_line(task)), "glm_context": Pooled(_line(task), context=True)}


def paper(task: Task) -> dict[str, Candidate]:
    """The library of the paper's application."""
    level = ClusterLevel if task.cluster_outcome else Pooled
    learners = {
        "mean": Mean(),
        "glm": GLM(),
        "glm_interactions": GLM(interactions=True),
        "gam": SplineGLM(),
        "lasso": Lasso(),
    }
    return {name: level(learner) for name, learner in learners.items()}


def default(task: Task) -> dict[str, Candidate]:
    """Regressions at each level, a kernel and boosted trees, none of which extrapolates far."""
    if task.n_classes > 2:
        return for_classes.default(task)
    if task.nuisance:
        return _with_poisson(_for_nuisance(task), task)
    return _with_poisson(_regressions(task) | _flexible(task), task)


def thorough(task: Task) -> dict[str, Candidate]:
    """The default for prediction, and slower learners besides."""
    if task.n_classes > 2:
        return for_classes.thorough(task)
    return _with_poisson(_regressions(task) | _flexible(task) | _slow(task), task)


def _regressions(task: Task) -> dict[str, Candidate]:
    """A regression enters once the data can determine its coefficients."""
    clusters, rows, width, within = task.n_clusters, task.n_rows, task.n_features, has_rows(task)
    middle = task.n_subclusters if within and has_middle_level(task) else 0
    line, curve = Bounded(_line(task)), Bounded(_curve(task), ranks=True)
    ranks = Bounded(_line(task, ridge=0.01), ranks=True)
    choices: dict[str, tuple[bool, Candidate]] = {
        "glm_cluster": (clusters >= 4 * (width + 1), ClusterLevel(line)),
        "ranks_cluster": (clusters >= 6, ClusterLevel(Bounded(_line(task, ridge=0.1), ranks=True))),
        "spline_cluster": (clusters >= 30 * width and (task.has_continuous or within), ClusterLevel(curve)),
        "glm_subcluster": (middle >= 4 * (width + 1), subcluster(line)),
        "ranks_subcluster": (middle > 0, subcluster(ranks)),
        "glm_pooled": (within and rows >= 3 * width, Pooled(line)),
        "ranks_pooled": (within, Pooled(ranks)),
        "glm_context": (within and clusters >= 4 * (width + 1), Pooled(line, context=True)),
        "spline_pooled": (within and task.has_continuous and rows >= 15 * width, Pooled(curve)),
    }
    library = _constant(task) | {name: each for name, (enters, each) in choices.items() if enters and width}
    finest = finest_count(task)
    if width >= 10 and finest < 100 * width:
        library |= at_finest(task, {"lasso": Bounded(Lasso())})
    if 2 <= width <= 12 and finest >= 15 * width**2:
        library |= at_finest(task, {"interactions": Bounded(GLM(interactions=True))})
    return library


def _flexible(task: Task) -> dict[str, Candidate]:
    """These enter at any size. With few rows they are smaller, and with many they take longer steps."""
    count, stride = size_and_stride(task)
    boosted = BoostedGLM(round(80 * count), 5, round(0.13 * stride, 3), quantile=task.quantile)
    library = at_finest(task, {"kernel": KernelRidge(round(150 * count)), "boosted_glm": boosted})
    return library | _as_tree_candidate(_trees(task), task, context=True)


def _trees(task: Task) -> XGBoost:
    count, stride = size_and_stride(task)
    return XGBoost(round(60 * count), 4, round(0.15 * stride, 3), quantile=task.quantile).set_params(
        min_samples_leaf=3, subsample=0.7, max_features=0.5, max_bins=64, early_stopping=False
    )


def _as_tree_candidate(trees: XGBoost, task: Task, *, context: bool) -> dict[str, Candidate]:
    if context and has_rows(task) and task.n_features:
        return {"xgboost_context": Pooled(trees, context=True)}
    return at_finest(task, {"xgboost": trees})


def _slow(task: Task) -> dict[str, Candidate]:
    learners = {
        "wide_kernel": KernelRidge(600),
        "forest": RandomForest(100, min_samples_leaf=3),
        "stopped_xgboost": XGBoost(quantile=task.quantile),
        "long_boosted_glm": BoostedGLM(400, 6, 0.04, quantile=task.quantile),
    }
    return at_finest(task, learners)


def _for_nuisance(task: Task) -> dict[str, Candidate]:
    """Take the learners for prediction, less those that would cost a jackknife more than they add."""
    library = _regressions(task)
    if "spline_pooled" in library:  # it has the ranks too
        del library["ranks_pooled"]
    if task.n_clusters < _FLEXIBLE_CLUSTERS and not task.varies_within:
        # However many the rows, they lie at a few points, and curves through those cost a trial its power.
        curves = ("ranks_pooled", "spline_pooled", "interactions_pooled")
        return {name: candidate for name, candidate in library.items() if name not in curves}
    if task.n_clusters < _FLEXIBLE_CLUSTERS or finest_count(task) < _FLEXIBLE_ROWS:
        return library
    if task.n_clusters > _REFITTED_CLUSTERS:
        return library | _flexible(task)
    # A jackknife would count the noise of random draws, and the check of the seed would repeat the fit.
    trees = _trees(task).set_params(subsample=1.0, max_features=1.0)
    return library | _as_tree_candidate(trees, task, context=task.n_clusters >= _CONTEXT_CLUSTERS)


def _with_poisson(library: dict[str, Candidate], task: Task) -> dict[str, Candidate]:
    """For a count, let each learner that has a family enter with the Poisson too."""
    if not task.is_count or task.quantile is not None:
        return library
    return library | {
        f"poisson_{name}": clone(candidate).set_params(**{key: "poisson"})
        for name, candidate in library.items()
        for key in candidate.get_params()
        if key.endswith("__family")
    }


def _constant(task: Task) -> dict[str, Candidate]:
    if task.quantile is None:
        return {"mean": ClusterLevel(Mean())}
    levels = {"cluster": ClusterLevel} | ({"pooled": Pooled} if has_rows(task) else {})
    return {f"constant_{name}": level(_line(task), columns=[]) for name, level in levels.items()}


def _line(task: Task, ridge: float | None = None) -> Any:
    if task.quantile is not None:
        return QuantileRegression(task.quantile)
    return GLM() if ridge is None else ElasticNet(0.0, ridge)


def _curve(task: Task) -> Any:
    return SplineGLM() if task.quantile is None else QuantileRegression(task.quantile, df=3)
