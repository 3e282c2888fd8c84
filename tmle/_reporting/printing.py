"""A result on one screen."""

from collections.abc import Sequence

from superlearner_h._support import bullets, columns, paragraph
from tmle._notes import texts_of
from tmle._results import Findings, RandomizationTest, SubgroupEffects

from .prose import describe_inference, randomization_verdict, subgroup_verdict, verdicts
from .tables import arm_rows, candidate_tables, effect_tables, subgroup_rows

_MOST_CANDIDATES = 12


def format_result(found: Findings) -> str:
    """Lay out the design, the effects, the candidates and the notes."""
    heading = [f"{found.method.name}. {found.method.estimand}", " ".join(found.said("adjustment"))]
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


def format_subgroups(effects: SubgroupEffects) -> str:
    """Lay out the subgroups' effects, the test and the notes."""
    blocks = [columns(subgroup_rows(effects)), paragraph(subgroup_verdict(effects)), bullets(effects.notes)]
    return "\n".join(filter(None, blocks))


def format_randomization(test: RandomizationTest, known: Sequence[str] = ()) -> str:
    """Lay out the test, and those of its notes that are not `known` already."""
    notes = (
        f"Warning: {note}" if note in test.warnings else note for note in test.notes if note not in known
    )
    return "\n".join(filter(None, [paragraph(randomization_verdict(test)), bullets(notes)]))
