"""Parse the text of a rating as a number."""

import math
import re

from _cascade_core import checks
from cascade_gym.data.tables.cells import is_missing, is_number

LARGEST_STAR_RATING = 10
THOUSANDS_OR_DECIMAL = re.compile(r"[1-9]\d{0,2},\d{3}", re.ASCII)


def ambiguous_point(texts: list[str], from_semicolons: bool) -> str | None:
    """Return a value such as "4.936" whose point could be a thousands separator, or `None`.

    That is suspected if every value with a point has this shape, and either other values look like
    counts or the file is separated by semicolons, as is usual where the comma marks decimals.
    """
    with_point = [text for text in texts if "." in text]
    if not all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text) for text in with_point):
        return None
    may_be_counts = from_semicolons or any(re.fullmatch(r"\d{3}|[2-9]\d", text) for text in texts)
    suspects = [text for text in with_point if not text.endswith("00")]
    return suspects[0] if suspects and may_be_counts else None


def parse_rating(text: str) -> float:
    """Return the rating, or NaN if there is none. A comma is a decimal point."""
    if is_missing(text):
        return math.nan
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    quoted = f'"{checks.brief(text)[1:-1]}"'
    if THOUSANDS_OR_DECIMAL.fullmatch(text):
        raise ValueError(
            f"the comma in the rating {quoted} could mark decimals or thousands. "
            "Save the file without thousands separators, or as Parquet or .xlsx."
        )
    value = float(text.replace(",", ".")) if is_number(text) else math.nan
    if not math.isfinite(value):
        raise ValueError(f"the rating {quoted} is not a number.")
    return value
