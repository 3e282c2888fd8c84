"""Read the tables that researchers have: text, Excel, Stata, SPSS, SAS, R and Parquet."""

from superlearner_h._reading.table import read_table

__all__ = ["read_table"]
