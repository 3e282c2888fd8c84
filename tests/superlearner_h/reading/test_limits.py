"""Files past the limits are refused within a cap on memory and processor time."""

import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.helpers import python

CAPPED = """
import resource, sys
from superlearner_h import read_table
import pyarrow.parquet, python_calamine
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 700 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sys.argv[1:]:
    try:
        print(len(read_table(path)), "rows read")
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.slow
def test_oversized_files_are_refused(tmp_path):
    (tmp_path / "packed.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2**20) * 300)
    (tmp_path / "long.csv.gz").write_bytes(gzip.compress(b"1\n" * 10**6) * 21)
    (tmp_path / "wide.csv").write_text("a," * 10**6)
    pd.DataFrame({"a": np.zeros(21 * 10**6, dtype=bool)}).to_parquet(tmp_path / "long.parquet")
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " ")
        archive.filelist[0].file_size = 2**31 - 1
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "a", "stray"
    book.save(tmp_path / "stray.xlsx")
    expected = {
        "packed.csv.gz": "1 GiB unpacked",
        "long.csv.gz": "rows, past the limit of 20,000,000",
        "wide.csv": "columns, past the limit of 20,000",
        "long.parquet": "rows, past the limit of 20,000,000",
        "packed.xlsx": "1 GiB unpacked",
        "stray.xlsx": "cells, past the limit",
    }
    lines = python(CAPPED, *(tmp_path / name for name in expected)).splitlines()
    for line, message in zip(lines, expected.values(), strict=True):
        assert message in line
