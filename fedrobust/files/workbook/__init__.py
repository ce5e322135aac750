"""Excel's xlsx. Its XML is streamed, so that sizes are checked before anything is built."""

from fedrobust.files.workbook.choice import workbook_table

__all__ = ["workbook_table"]
