"""Sentences about a result, built from what was actually run."""

import numpy as np

from superlearner_h._support import label, number, p_phrase
from tmle._results import (
    Effects,
    Findings,
    Margin,
    RandomizationTest,
    SubgroupEffects,
    Timing,
    allocations_used,
    facts_of,
    findings_of,
)


def findings(found: Findings) -> list[str]:
    """State each difference in a plain sentence."""
    count = len(found.arms.comparisons)
    caveat = (
        f"These intervals and p-values are not adjusted for the {count} comparisons. The tables below also "
        "give adjusted ones."
    )
    texts = [_finding(found, place) for place in range(count)] + [caveat] * (count > 1)
    if (by_time := found.by_time) is None or len(by_time) < 3:
        return texts
    if found.is_time_average:
        return [*texts, "That is the average over the times since the switch."]
    wording, row = found.words.effect, found.words.effect.factor * by_time.iloc[-1]
    size, low, high = (
        number(each, 10 * row.std_error) for each in (row.estimate, row.ci_lower, row.ci_upper)
    )
    text = (
        "That assumes an effect that does not change with the time since the switch. Without that "
        f"assumption, the average difference over those times is {size}{wording.unit} ({low} to {high})."
    )
    return [*texts, text]


def _finding(found: Findings, place: int) -> str:
    comparison, row = found.arms.comparisons[place], found.rows("difference").iloc[place]
    wording, settings = found.words.effect, found.inference.settings
    test = "one-sided " * (settings.alternative != "two-sided") + p_phrase(row.p_value)
    what, unit, row = comparison.subject or wording.mean, wording.unit, wording.factor * row
    size, low, high = (
        number(value, 10 * row.std_error) for value in (abs(row.estimate), row.ci_lower, row.ci_upper)
    )
    sentence = (
        f"With {comparison.words}, {what} is an estimated "
        f"{size}{unit} {'higher' if row.estimate >= 0 else 'lower'} "
        f"({100 * settings.confidence:g}% confidence interval for the difference: {low} to {high}; {test})."
    )
    ratios = found.rows("ratio").dropna(subset="estimate")
    if wording.ratio and comparison.key in ratios.index and not comparison.subject:
        ratio = ratios.loc[comparison.key]
        size, low, high = (
            f"{value:#.3g}".rstrip(".") for value in (ratio.estimate, ratio.ci_lower, ratio.ci_upper)
        )
        sentence += f" The {wording.ratio} is {size} ({low} to {high})."
    if comparison.key in (wins := found.rows("win_probability")).index:
        chance, _, low, high, _ = wins.loc[comparison.key]
        sentence += (
            f" The chance that a person's level is higher with it than another's without it, ties counting "
            f"half, is {chance:.1%} ({low:.1%} to {high:.1%})."
        )
    if row.ci_lower <= 0 <= row.ci_upper and len(found.arms.comparisons) == 1:
        whose = "The difference's" if wording.ratio or len(wins) else "The"
        return (
            f"{sentence} {whose} interval includes zero, so the data do not rule out that there is no effect."
        )
    return sentence


def verdicts(found: Findings) -> list[str]:
    """State the joint test of several comparisons, the checks over time, and any E-values."""
    several, texts = len(found.arms.comparisons) > 1, []
    if several:
        texts.append(
            f"Test that all {len(found.arms)} arms have the same mean: "
            f"{p_phrase(found.inference.joint_test[-1])}. The simultaneous (max-t) intervals and their "
            "p-values are adjusted for the comparisons in their table."
        )
    if found.timing:
        texts += _timing_verdicts(found.timing)
    if (table := found.e_value) is not None:
        values = "; ".join(
            f"{label(key)} " * several + f"{estimate:.2f} ({limit:.2f} for its nearer limit)"
            for key, estimate, limit in table.itertuples()
        )
        what = (
            "ratio"
            if found.e_value_of == "ratio"
            else "difference, approximately, in standard deviations of the rows"
        )
        texts.append(
            f"E-value of the {what}: {values}. To explain it away, a confounder that was not measured would "
            "need at least that risk ratio with the exposure and with the outcome."
        )
    return texts


def _timing_verdicts(timing: Timing) -> list[str]:
    tests = {
        "the effect is the same at every time since the switch": timing.constancy_test,
        "the trends were parallel before the switch": timing.pretrend_test,
    }
    texts = [
        f"Test that {name}: {p_phrase(test.p_value)}." for name, test in tests.items() if test is not None
    ]
    names = {
        "within_period": "correlation within a period",
        "between_period": "between neighboring periods",
        "k": "coefficient of variation (k)",
        "autocorrelation": "cluster autocorrelation",
    }
    known = "; ".join(f"{names[key]} {value:.3f}" for key, value in timing.correlations.dropna().items())
    return texts + [f"For planning: {known}."] * bool(known)


def describe_inference(found: Findings) -> str:
    """Name the variance, the reference distribution and the test."""
    inference = found.inference
    df = np.sort(inference.of_kind("difference").degrees_of_freedom.round(1))
    span = " to ".join(dict.fromkeys(f"{each:,g}" for each in df[[0, -1]]))
    parts = [
        f"Variance: {inference.variance}; {'normal intervals' if np.isinf(df[0]) else f't with {span} df'}."
    ]
    parts += found.said("variance")
    if (alternative := inference.settings.alternative) != "two-sided":
        parts.append(f"P-values are one-sided (treated {alternative} than control), and intervals two-sided.")
    if inference.defines("ratio") or inference.defines("odds_ratio"):
        parts.append("A ratio's std. error is that of its log.")
    if inference.defines("win_probability"):
        parts.append(
            "The win probability is tested against 0.5, and the odds ratio is the geometric mean over the "
            "cut points."
        )
    return " ".join(parts)


def several_verdicts(effects: Effects) -> list[str]:
    """State the tipping point or the joint test, and how the intervals were made."""
    facts, texts = facts_of(effects), []
    if facts.topic == "sensitivity" and effects.tipping_point is None:
        texts.append("There is no tipping point: no shift changes whether the interval includes zero.")
    elif effects.tipping_point is not None:
        texts.append(
            f"The tipping point is a {facts.index.name} of {effects.tipping_point:.3g}: the smallest that "
            "changes whether the interval includes zero."
        )
    elif len(facts.tested) > 1 and np.isnan(effects.joint_test.p_value):
        texts.append("The clusters are too few for a joint test of so many rows.")
    elif len(facts.tested) > 1:
        texts.append(f"Joint test of no effect in any row: {p_phrase(effects.joint_test.p_value)}.")
    if facts.topic == "outcomes" and len(facts.index) > 1:
        texts.append("The simultaneous (max-t) intervals and their p-values are adjusted for all the rows.")
    texts += ["A ratio's std. error is that of its log."] * facts.contrast.is_ratio
    side = facts.settings.alternative
    return texts + [f"P-values are one-sided ({side}), and intervals two-sided."] * (side != "two-sided")


def subgroup_title(effects: SubgroupEffects) -> str:
    """Say which outcome the subgroups are of."""
    outcome = findings_of(next(iter(effects.results.values()))).words.effect.name
    return f"The difference in {outcome}, within each level of {effects.by}."


def subgroup_verdict(effects: SubgroupEffects) -> str:
    """State the test of the subgroups."""
    return f"Test that the subgroups' effects are equal: {p_phrase(effects.p_value)}."


def randomization_verdict(test: RandomizationTest) -> str:
    """State a randomization test, with its interval."""
    width = test.ci_upper - test.ci_lower
    estimate, low, high = (number(each, width / 4) for each in (test.estimate, test.ci_lower, test.ci_upper))
    side = "" if test.alternative == "two-sided" else f", one-sided (treated {test.alternative} than control)"
    return (
        f"Randomization test over {allocations_used(test)}: {p_phrase(test.p_value)}{side}. If the effect is "
        f"the same in every cluster, it is an estimated {estimate} ({100 * test.confidence:g}% interval: "
        f"{low} to {high})."
    )


def margin_verdicts(found: Findings, margin: Margin | None) -> list[str]:
    """State whether each comparison is non-inferior."""
    if margin is None:
        return []
    table, wording = margin.test(found), found.words.effect
    return [
        f"{f'{label(key)}: ' * (len(table) > 1)}Non-inferiority is "
        f"{'' if row.non_inferior else 'not '}shown. The interval's "
        f"{'lower' if margin.better == 'higher' else 'upper'} limit is "
        f"{wording.factor * row.limit:.3g}{wording.unit}, against a margin of "
        f"{wording.factor * row.margin:g} (one-sided {p_phrase(row.p_value)})."
        for key, row in table.iterrows()
    ]
