"""Lists and values as a message shows them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def listing(items: Iterable[object], most: int = 5) -> str:
    """Items as in a sentence: "a, b and c", or "a, b and 7 more"."""
    words = [str(item) for item in items]
    if len(words) > most + 1:
        words[most:] = [f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def shown(value: Any) -> str:
    """A cell's value as a message gives it."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "not set"
    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    return repr(value.item() if isinstance(value, np.generic) else value)[:100]
