"""Tell what kind of values a column holds, whatever its dtype."""

import pandas as pd

_DATE_TEXT = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})|\d\d?[-. ]*[a-z]{3,9}[-. ,]*(\d\d|\d{4})"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4})([ T]\d\d?:\d\d.*)?"
)


def holds_numbers(series: pd.Series) -> bool:
    """Tell whether a column's values are numbers or booleans, whatever its dtype."""
    if series.dtype == object:
        kind = pd.api.types.infer_dtype(series, skipna=True)
        return kind in {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
    return bool(series.dtype.kind in "biuf")


def are_dates(distinct: pd.Series) -> bool:
    """Tell whether most of these texts are dates, in any of the usual spellings."""
    return bool(
        len(distinct) and distinct.head(200).astype(str).str.fullmatch(_DATE_TEXT, case=False).mean() > 0.5
    )
