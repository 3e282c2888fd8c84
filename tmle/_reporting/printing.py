"""A result on one screen."""

from collections.abc import Sequence

from superlearner_h._support import bullets, columns, paragraph
from tmle._notes import texts_of
from tmle._results import Effects, Findings, RandomizationTest, SubgroupEffects, facts_of

from .prose import describe_inference, randomization_verdict, several_verdicts, subgroup_verdict, verdicts
from .tables import arm_rows, candidate_tables, effect_tables, several_rows, subgroup_rows

_MOST_CANDIDATES = 12


def format_result(found: Findings) -> str:
    """Lay out the design, the effects, the candidates and the notes."""
    heading = [f"{found.method.name}. {found.estimand}", " ".join(found.said("adjustment"))]
    effects = "\n\n".join(map(columns, effect_tables(found)))
    said = [describe_inference(found), *verdicts(found)]
    blocks = [
        "\n".join(paragraph(line) for line in heading if line),
        columns(arm_rows(found), left=1 + (len(found.arms.comparisons) == 1)),
        "\n".join([effects, *map(paragraph, said)]),
        *(columns(rows, left=len(rows[0]) - 2) for rows in candidate_tables(found, _MOST_CANDIDATES)),
    ]
    if marked := [
        *(f"Warning: {each}" for each in texts_of(found.notes, "warning")),
        *texts_of(found.notes, "note"),
    ]:
        blocks.append(f"Notes\n{bullets(marked)}")
    return "\n\n".join(blocks)


def format_effects(effects: Effects, known: Sequence[str] = ()) -> str:
    """Lay out stacked effects, and those of their notes that are not `known` already."""
    blocks = [paragraph(facts_of(effects).title), columns(several_rows(effects))]
    blocks += [paragraph(" ".join(several_verdicts(effects))), _marked(effects, known)]
    return "\n".join(filter(None, blocks))


def format_subgroups(effects: SubgroupEffects) -> str:
    """Lay out the subgroups' effects, the test and the notes."""
    blocks = [columns(subgroup_rows(effects)), paragraph(subgroup_verdict(effects)), bullets(effects.notes)]
    return "\n".join(filter(None, blocks))


def format_randomization(test: RandomizationTest, known: Sequence[str] = ()) -> str:
    """Lay out the test, and those of its notes that are not `known` already."""
    return "\n".join(filter(None, [paragraph(randomization_verdict(test)), _marked(test, known)]))


def _marked(found: Effects | RandomizationTest, known: Sequence[str]) -> str:
    return bullets(
        f"Warning: {note}" if note in found.warnings else note for note in found.notes if note not in known
    )
