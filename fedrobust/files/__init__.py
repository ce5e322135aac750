"""Users' files, read as they were saved: NumPy's formats, workbooks, Parquet and delimited text."""

from fedrobust.files.read import read_arrays, read_table
from fedrobust.files.table import Table, UnreadableFile

__all__ = ["Table", "UnreadableFile", "read_arrays", "read_table"]
