"""The notebook view of a bid or a schedule."""

from html import escape

import pandas as pd

# A day of hours shows in full; longer horizons show their two ends.
MOST_ROWS = 25


def html_view(title: str, table: pd.DataFrame) -> str:
    """A heading over a table, with all text escaped."""
    rows = table.to_html(max_rows=MOST_ROWS, float_format="{:.4g}".format, border=0)
    return f"<div><p><strong>{escape(title)}</strong></p>{rows}</div>"
