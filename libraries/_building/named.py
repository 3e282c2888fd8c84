"""The named libraries, published through the entry-point group `superlearner_h.libraries`."""

from typing import Any

from sklearn.base import clone

from libraries._learners import GLM, ElasticNet, Lasso, Mean, SplineGLM, XGBoost
from superlearner_h._ensemble import Candidate, ClusterLevel, Pooled, Task


def glm(task: Task) -> dict[str, Candidate]:
    """The mean and main-terms GLMs at each level, and with context."""
    library: dict[str, Candidate] = {"mean": ClusterLevel(Mean()), "glm_cluster": ClusterLevel(GLM())}
    if task.cluster_outcome and task.n_rows > task.n_clusters:
        return library
    if _has_middle_level(task):
        library["glm_subcluster"] = _subcluster(GLM())
    return library | {"glm_pooled": Pooled(GLM()), "glm_context": Pooled(GLM(), context=True)}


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
    """Each level, parametric to boosted. A learner enters once there are enough data for it."""
    clusters, rows, width = task.n_clusters, task.n_rows, task.n_features
    library: dict[str, Candidate] = {"mean": ClusterLevel(Mean())}
    if not width:
        return library
    between = clusters >= 2 * (width + 2)
    curves = task.has_continuous
    within = rows > clusters and not task.cluster_outcome
    middle = task.n_subclusters if within and _has_middle_level(task) else 0
    choices: dict[str, tuple[bool, Candidate]] = {
        "glm_cluster": (between, ClusterLevel(GLM())),
        "ridge_cluster": (clusters >= 6, ClusterLevel(ElasticNet(l1_ratio=0.0))),
        "lasso_cluster": (clusters > 40 and width >= 5, ClusterLevel(Lasso())),
        "spline_cluster": (clusters >= 30 * width and (curves or within), ClusterLevel(SplineGLM())),
        "xgboost_cluster": (clusters >= 300, ClusterLevel(XGBoost())),
        "glm_subcluster": (middle >= 2 * (width + 2), _subcluster(GLM())),
        "ridge_subcluster": (middle > 0 and clusters >= 6, _subcluster(ElasticNet(l1_ratio=0.0))),
        "spline_subcluster": (middle >= 30 * width, _subcluster(SplineGLM())),
        "glm_pooled": (within and rows >= 3 * width, Pooled(GLM())),
        "glm_context": (within and between, Pooled(GLM(), context=True)),
        "lasso_pooled": (within and width >= 5 and clusters >= 6, Pooled(Lasso())),
        "spline_pooled": (within and curves and rows >= 30 * width, Pooled(SplineGLM())),
        "interactions_pooled": (
            within and 2 <= width <= 12 and rows >= 15 * width**2,
            Pooled(GLM(interactions=True)),
        ),
        "xgboost_pooled": (
            within and rows >= 300 and clusters >= 20,
            Pooled(XGBoost(), context=clusters >= 100),
        ),
    }
    entered = {name: candidate for name, (enters, candidate) in choices.items() if enters}
    if task.is_count:
        entered |= {
            f"poisson_{name}": clone(candidate).set_params(estimator__family="poisson")
            for name, candidate in entered.items()
        }
    return library | entered


def _has_middle_level(task: Task) -> bool:
    return task.n_clusters < task.n_subclusters < task.n_rows


def _subcluster(learner: Any) -> ClusterLevel:
    return ClusterLevel(learner, level="subcluster")
