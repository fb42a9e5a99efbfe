"""How a study's results show in a terminal and in a notebook."""

from collections.abc import Sequence
from html import escape

import pandas as pd

NOTES_SHOWN = 3  # in a repr, which stays short
ROWS_SHOWN = 20


def counted(count: int, noun: str) -> str:
    """Such as "1 site" or "2 sites"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def text_view(title: str, notes: Sequence[str]) -> str:
    """The title, with the first notes below it."""
    more = [f"{len(notes) - NOTES_SHOWN} more in .notes"] if len(notes) > NOTES_SHOWN else []
    return "\n  ".join([title, *notes[:NOTES_SHOWN], *more])


def html_view(title: str, summary: pd.DataFrame, notes: Sequence[str]) -> str:
    """The title, the summary and the notes, with all names escaped."""
    table = summary.to_html(max_rows=ROWS_SHOWN, float_format="{:.6g}".format)
    return f"<p>{escape(title)}</p>{table}" + "".join(f"<p>{escape(n)}</p>" for n in notes)
