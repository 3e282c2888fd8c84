"""The adjustments among which `AdaptiveTMLE` chooses by default."""

from typing import Any

from libraries._learners import GLM, Lasso, SplineGLM
from superlearner_h._data import Sample
from superlearner_h._ensemble import FEW_UNITS, ClusterLevel, Pooled, name_items
from tmle._estimation import KNOWN


def default_adjustments(sample: Sample, units: int) -> dict[str, Any]:
    """Offer each covariate alone, and richer models where the trial can afford them."""
    covariates, clusters, rows = sample.covariates, len(sample.clusters), len(sample.outcome)
    required = len(sample.features([]))
    individual = [name for name in sample.offered if covariates.varies[covariates.positions[name]].any()]
    candidates: list[tuple[str, Any]] = [(KNOWN, ClusterLevel(GLM(), []))]
    for name in sample.offered:
        candidates.append((str(name), (Pooled if name in individual else ClusterLevel)(GLM(), [name])))
    # Rows pay for these slopes, so few clusters can afford them. A line also follows a skewed
    # covariate, such as a count, where a logistic curve overshoots.
    if individual and rows >= 20 * len(sample.features(individual)[required:]):
        candidates.append(
            ("all individual-level", Pooled(GLM("gaussian" if sample.bounded else "auto"), individual))
        )
    features = sample.features(None)[required:]
    between = len(features) - int(covariates.varies[features].sum())
    if len(sample.offered) > 1 and clusters >= 10 * (between + 2) and rows >= 20 * len(features):
        candidates.append(("all", Pooled(GLM())))
    if units > FEW_UNITS and features:
        if between < len(features) <= clusters / 10:
            candidates.append(("all with context", Pooled(GLM(), context=True)))
        if rows >= 50 * len(features):
            candidates.append(("all with splines", Pooled(SplineGLM())))
        if len(features) >= 5:
            candidates.append(("all by lasso", Pooled(Lasso())))
    return name_items(candidates)
