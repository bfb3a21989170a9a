"""What people read: tables as text, HTML, LaTeX and data frames."""

from skcarra.summary.comparison import results_table
from skcarra.summary.report import Summary
from skcarra.summary.table import Table

__all__ = ["Summary", "Table", "results_table"]
