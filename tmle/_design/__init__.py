"""The design: `Study` reads the columns into a `Layout`, encodes and checks them, and gives one `Design`."""

from .all_periods import with_all_periods
from .allocations import Allocations, allowed_allocations, allowed_sequences, sham_exposure
from .checks import START_NAMES
from .columns import (
    ASK_FOR_ORDER,
    LOG_LINEAR,
    LOGISTIC,
    Arms,
    Exit,
    Family,
    FollowUp,
    Scale,
    crossed,
    group_means,
    id_labels,
    is_schedule,
    lies_within,
    numbered,
    period_places,
    written,
)
from .columns.outcomes import Ordinal, Proportion, Rate, Survival
from .consort import observed_outcomes
from .correlation import Clustering
from .derived import above, read_indicator, with_dropout_columns, with_outcome, with_people, with_statistics
from .description import MODEL_II, Words, assumption_notes, describe_design, describe_estimand
from .design import Design
from .encoded import Strata, StudyData
from .imputed import imputed_designs, needs_imputation
from .labels import Labels
from .layout import WeightKind
from .study import Study, design_of
from .subgroups import split_study
