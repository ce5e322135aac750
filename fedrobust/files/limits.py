"""How much we are willing to read. Each limit is checked before the work that it guards."""

from fedrobust.files.table import UnreadableFile

MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
MAX_COLUMNS = 100_000
MAX_VALUES = 50_000_000
MAX_LINE_LENGTH = 4_000_000
MAX_ARRAYS = 1_000
MAX_CELL_LENGTH = 131_072  # As in Python's csv module.
MAX_CELLS = MAX_VALUES // 10  # A workbook is read far more slowly than text.
MAX_UNPACKED_BYTES = MAX_BYTES // 4  # A workbook's XML, or a Parquet file's text.


def enforce(count: int, limit: int, unit: str) -> None:
    if count > limit:
        gibibytes = f" ({limit / 2**30:g} GiB)" if limit == MAX_BYTES else ""
        raise UnreadableFile(f"too large: {count:,} {unit}, and the limit is {limit:,}{gibibytes}")


def enforce_shape(rows: int, columns: int) -> None:
    enforce(rows, MAX_ROWS, "rows")
    enforce(columns, MAX_COLUMNS, "columns")
    enforce(rows * columns, MAX_VALUES, "values")
