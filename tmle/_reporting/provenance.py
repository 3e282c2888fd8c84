"""What is needed to repeat an analysis."""

import hashlib

from superlearner_h._support import Script
from tmle._results import Findings


def python_call(found: Findings) -> tuple[str, str]:
    """Write the imports, and then the call, without the arguments that have their defaults."""
    script = Script()
    study, estimator = (script.call("tmle", *each) for each in (found.study_call, found.method.call))
    return "\n".join(script.imports), f"study = {study.replace('(', '(data, ', 1)}\n{estimator}.fit(study)"


def checksum(found: Findings) -> str:
    """Hash the columns that were used, as CSV."""
    text = found.source.to_csv(index=False, lineterminator="\n")
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
