"""The methods of an analysis, as the paragraphs of a paper, and what is needed to repeat it."""

import hashlib
import re
from collections.abc import Sequence

import numpy as np

from superlearner_h._support import Script, counted, joined, versions
from tmle._results import Analysis, Findings, allocations_used, describe_members


def methods(analyses: Sequence[Analysis], families: Sequence[str] = ()) -> dict[str, list[str]]:
    """Return each heading's paragraphs. What holds for every outcome is said once, and first."""
    written, found = [_statements(each, len(analyses) > 1) for each in analyses], {}
    for heading in written[0]:
        statements: dict[tuple[int, ...], list[str]] = {tuple(range(len(analyses))): []}
        for text in dict.fromkeys(text for own in written for text in own[heading] if text):
            places = tuple(place for place, own in enumerate(written) if text in own[heading])
            statements.setdefault(places, []).append(text)
        found[heading] = [
            _for([analyses[place] for place in places], " ".join(texts)) if number else " ".join(texts)
            for number, (places, texts) in enumerate(statements.items())
            if texts
        ]
    found["Outcomes and estimand"].insert(0, _outcomes(analyses))
    found["Inference"] += families
    return {heading: list(filter(None, texts)) for heading, texts in found.items() if texts}


def _for(analyses: Sequence[Analysis], text: str) -> str:
    return f"For {joined([str(each.title) for each in analyses])}, {text[0].lower()}{text[1:]}"


def _statements(analysis: Analysis, is_one_of_several: bool) -> dict[str, list[str]]:
    """Each statement can stand without the others of its heading."""
    found = analysis.found
    estimand, outcome = found.estimand, f" on {found.words.effect.name}, "
    estimand = estimand.replace(outcome, " on the outcome, ") if is_one_of_several else estimand
    return {
        "Design": [
            " ".join(found.said("design")),
            "The randomization was constrained to a list of allowed allocations." * analysis.constrained,
            *_exclusions(found),
        ],
        "Outcomes and estimand": [f"The estimand was t{estimand[1:]}", _event(analysis)],
        "Estimation": [" ".join(map(found.reword, found.said("estimator")))],
        "Covariates": [_adjustment(found), _choice(found)],
        "Missing data": [" ".join(found.said("missing"))],
        "Inference": _inference(found),
        "Further analyses": _further(analysis),
        "Software": [
            f"We used superlearner-h {versions()['superlearner-h']}, with {found.method.seed} as the random "
            "seed."
        ],
    }


def _outcomes(analyses: Sequence[Analysis]) -> str:
    """Name the primary outcomes, and then the others."""
    if len(analyses) == 1:
        return ""
    has_primary, texts = any(each.primary for each in analyses), []
    for kind, is_primary in (("primary ", True), ("other " * has_primary, False)):
        if names := [each.found.words.effect.name for each in analyses if each.primary == is_primary]:
            texts.append(f"The {kind}outcome{' was' if len(names) == 1 else 's were'} {joined(names)}.")
    return " ".join(texts)


def _event(analysis: Analysis) -> str:
    """A label can hide which level counts, so say it in the data's own words."""
    event = analysis.found.event
    return f"The event was {event}." if event and event != analysis.found.words.outcome else ""


def _exclusions(found: Findings) -> list[str]:
    """Count those who were left out though they had an outcome."""
    excluded, read = found.excluded, found.source.attrs.get("rows", 0)
    texts = [
        f"We kept the {len(found.source):,} of the file's {read:,} rows that met the conditions in the notes."
    ] * (read > len(found.source))
    who = counted(excluded, "observation")
    return texts + [f"We excluded {who}, for the reasons in the notes."] * bool(excluded)


def _adjustment(found: Findings) -> str:
    method, names = found.method, found.words.covariate_names
    if not (method.fits and names):
        return ""
    if not method.selected:
        return f"The estimate was adjusted for {joined(names)}."
    return (
        "The adjustment was chosen by adaptive pre-specification, as that of least cross-validated variance "
        f"among {len(method.risks['outcome'])} candidates. The covariates on offer were {joined(names)}."
    )


def _choice(found: Findings) -> str:
    method = found.method
    if not method.selected:
        return ""

    def chosen(key: str, name: str) -> str:
        fit = method.fits.get(key if key == "outcome" else next(iter(method.steps), ""))
        if name == "none" or fit is None:
            return "was not adjusted for covariates"
        members = found.reword(describe_members(fit, found.words.assignment))
        return f"was {members if len(fit.ensemble.levels) == 1 else f'the ensemble “{name}”'}"

    outcome, propensity = (chosen(*each) for each in method.selected.items())
    return f"The chosen outcome regression {outcome}. The propensity score {propensity}."


def _inference(found: Findings) -> list[str]:
    inference, settings = found.inference, found.inference.settings
    variance = re.sub(r"^auto \((.*)\)", r"\1", inference.variance)
    is_normal = np.isinf(inference.of_kind("difference").degrees_of_freedom).all()
    side = "lower" if settings.alternative == "less" else "higher"
    tests = (
        "two-sided"
        if settings.alternative == "two-sided"
        else f"one-sided, for a {side} mean under treatment"
    )
    texts = [
        f"Standard errors came from the {variance}. The {found.words.unit}s were the independent units.",
        f"We give {100 * settings.confidence:g}% confidence intervals, from "
        f"{'the normal' if is_normal else 'the t'} distribution. Those of ratios and rates are on the log "
        f"scale, and those of risks and other bounded means on the logit scale. P-values are {tests}.",
    ]
    if len(found.arms.comparisons) > 1:
        texts.append(
            "To allow for the several comparisons we also give simultaneous intervals and adjusted p-values, "
            "from the multivariate t distribution, and a Wald F test that all the arms' means are equal."
        )
    if np.isfinite([found.measures.clustering.icc, found.measures.clustering.k]).any():
        texts.append(
            "Clustering was estimated by analysis of variance, net of the arms and of any blocks, strata "
            "or periods."
        )
    return texts


def _further(analysis: Analysis) -> list[str]:
    found, texts = analysis.found, []
    if (margin := analysis.margin) is not None:
        texts.append(
            f"We took the treated arm as non-inferior if the interval ruled out that its mean was "
            f"{'lower' if margin.better == 'higher' else 'higher'} by {margin.size:g} or more."
        )
    if analysis.subgroups:
        names = joined([found.words.name(each.by) for each in analysis.subgroups])
        texts.append(
            f"We repeated the analysis within the levels of {names}, and tested for effect modification by "
            "a Wald test."
        )
    if (test := analysis.randomization) is not None:
        statistic = "least-squares estimate" if found.timing else "difference of the clusters' residuals"
        texts.append(
            f"We ran a randomization test over {allocations_used(test)}, with the studentized {statistic} "
            "as its statistic, and inverted it under a constant effect."
        )
    texts += [_FURTHER[key] for key in analysis.further]
    if analysis.sensitivity:
        texts.append(
            f"We ran the sensitivity {'analysis' if len(analysis.sensitivity) == 1 else 'analyses'} "
            f"{joined([f'“{name}”' for name in analysis.sensitivity])}."
        )
    return texts


_FURTHER = {
    "complier": "We estimated the effect among compliers as the ratio of the effects of assignment on the "
    "outcome and on uptake, with Fieller's interval.",
    "spillover": "We estimated Hudgens and Halloran's direct, indirect, total and overall effects.",
    "missing_sensitivity": "To assess departures from missing at random, we shifted the expected values of "
    "the treated arm's missing outcomes, and found the least shift that changed the conclusion.",
}


def python_call(found: Findings) -> tuple[str, str]:
    """Write the imports, and then the call, without the arguments that have their defaults."""
    script = Script()
    study, estimator = (script.call("tmle", *each) for each in (found.study_call, found.method.call))
    return "\n".join(script.imports), f"study = {study.replace('(', '(data, ', 1)}\n{estimator}.fit(study)"


def checksum(found: Findings) -> str:
    """Hash the columns that were used, as CSV."""
    text = found.source.to_csv(index=False, lineterminator="\n")
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
