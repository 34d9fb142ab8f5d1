"""Released names, which now live in `fodbids.group`."""

from fodbids.group.agreement import Comparison
from fodbids.group.columns import write_table
from fodbids.group.quality import quality_columns, quality_rows

__all__ = ["Comparison", "quality_columns", "quality_rows", "write_table"]
