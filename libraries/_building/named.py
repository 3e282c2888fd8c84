"""The named libraries, published through the entry-point group `superlearner_h.libraries`."""

from libraries._learners import GLM, ElasticNet, Lasso, Mean, SplineGLM, XGBoost
from superlearner_h._ensemble import Candidate, ClusterLevel, Pooled, Task


def glm(task: Task) -> dict[str, Candidate]:
    """The mean and main-terms GLMs at both levels, and with context."""
    library: dict[str, Candidate] = {"mean": ClusterLevel(Mean()), "glm_cluster": ClusterLevel(GLM())}
    if task.cluster_outcome and task.n_rows > task.n_clusters:
        return library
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
    """Both levels, parametric to boosted. A learner enters once there are enough data for it."""
    clusters, rows, width = task.n_clusters, task.n_rows, task.n_features
    library: dict[str, Candidate] = {"mean": ClusterLevel(Mean())}
    if not width:
        return library
    between = clusters >= 2 * (width + 2)
    curves = task.has_continuous
    within = rows > clusters and not task.cluster_outcome
    choices: dict[str, tuple[bool, Candidate]] = {
        "glm_cluster": (between, ClusterLevel(GLM())),
        "ridge_cluster": (clusters >= 6, ClusterLevel(ElasticNet(l1_ratio=0.0))),
        "lasso_cluster": (clusters > 40 and width >= 5, ClusterLevel(Lasso())),
        "spline_cluster": (clusters >= 30 * width and (curves or within), ClusterLevel(SplineGLM())),
        "xgboost_cluster": (clusters >= 300, ClusterLevel(XGBoost())),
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
    return library | {name: candidate for name, (enters, candidate) in choices.items() if enters}
