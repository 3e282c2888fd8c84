"""The named libraries for three classes or more."""

from typing import Any

from libraries._classifiers import BoostedMultinomial, CumulativeLogit, ExtraTrees, MultinomialGLM
from superlearner_h._ensemble import Candidate, ClusterLevel, Pooled, Task

from .bounded import BoundedClassifier
from .levels import at_finest, finest_count, has_middle_level, has_rows, size_and_stride, subcluster


def glm(task: Task) -> dict[str, Candidate]:
    """The classes' shares, and main-terms regressions at each level and with context."""
    library = _shares()
    for name, regression in _regressions(task).items():
        library[f"{name}_cluster"] = ClusterLevel(regression())
        if task.cluster_outcome and task.n_rows > task.n_clusters:
            continue
        if has_middle_level(task):
            library[f"{name}_subcluster"] = subcluster(regression())
        library[f"{name}_pooled"] = Pooled(regression())
        library[f"{name}_context"] = Pooled(regression(), context=True)
    return library


def default(task: Task) -> dict[str, Candidate]:
    """Ridge regressions at each level, a forest and boosted trees."""
    clusters, width, within = task.n_clusters, task.n_features, has_rows(task)
    finest, library = finest_count(task), _shares()
    for name, regression in _regressions(task).items() if width else []:
        line = BoundedClassifier(regression(2 / finest))
        ranks = BoundedClassifier(regression(round(0.3 / finest**0.5, 6)), ranks=True)
        choices: dict[str, tuple[bool, Candidate]] = {
            "cluster": (clusters >= 6 or not within, ClusterLevel(ranks if within else line)),
            "ranks_cluster": (not within, ClusterLevel(ranks)),
            "subcluster": (within and has_middle_level(task), subcluster(ranks)),
            "pooled": (within, Pooled(line)),
            "ranks_pooled": (within, Pooled(ranks)),
            "context": (within and clusters >= 4 * (width + 1), Pooled(line, context=True)),
        }
        library |= {f"{name}_{level}": each for level, (enters, each) in choices.items() if enters}
    count, stride = size_and_stride(task)
    boosted = BoostedMultinomial(round(60 * count), 5, round(0.15 * stride, 3))
    library |= at_finest(task, {"extra_trees": ExtraTrees(30, max(3, finest // 1000)), "boosted": boosted})
    trees = BoostedMultinomial(round(60 * count), 4, round(0.2 * stride, 3), None)
    if within and width:
        return library | {"xgboost_context": Pooled(trees, context=True)}
    return library | at_finest(task, {"xgboost": trees})


def thorough(task: Task) -> dict[str, Candidate]:
    """The default, and longer boosting besides."""
    slow = {
        "large_extra_trees": ExtraTrees(200, max(2, task.n_rows // 2000)),
        "long_boosted": BoostedMultinomial(400, 6, 0.04),
        "long_xgboost": BoostedMultinomial(400, 3, 0.1, None),
    }
    return default(task) | at_finest(task, slow)


def _shares() -> dict[str, Candidate]:
    return {"mean": ClusterLevel(MultinomialGLM(), columns=[])}


def _regressions(task: Task) -> dict[str, Any]:
    return {"multinomial": MultinomialGLM} | ({"cumulative_logit": CumulativeLogit} if task.ordered else {})
