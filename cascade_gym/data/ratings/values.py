"""Parse the text of a rating as a number."""

import math
import re

from _cascade_core import checks
from cascade_gym.data.tables.cells import is_missing, is_number

LARGEST_STAR_RATING = 10
THOUSANDS_OR_DECIMAL = re.compile(r"[1-9]\d{0,2},\d{3}", re.ASCII)  # such as "1,250"


def ambiguous_point(texts: list[str], *, only_beside_counts: bool) -> str | None:
    """Return a value such as "4.936" whose point could be a thousands separator, or `None`.

    That is suspected if every value with a point has this shape. With `only_beside_counts`, some
    other value must also look like a count: an integer from 20 to 999.
    """
    with_point = [text for text in texts if "." in text]
    if not all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text) for text in with_point):
        return None
    if only_beside_counts and not any(re.fullmatch(r"\d{3}|[2-9]\d", text) for text in texts):
        return None
    # "4.500" is far more likely to be 4.5 written with three decimals.
    return next((text for text in with_point if not text.endswith("00")), None)


def parse_rating(text: str) -> float:
    """Return the rating, or NaN if there is none. A comma is a decimal point."""
    if is_missing(text):
        return math.nan
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    quoted = f'"{checks.brief(text)[1:-1]}"'  # Replace the quotes of `repr` with double quotes.
    if THOUSANDS_OR_DECIMAL.fullmatch(text):
        raise ValueError(
            f"the comma in the rating {quoted} could mark decimals or thousands. "
            "Save the file without thousands separators, or as Parquet or .xlsx."
        )
    value = float(text.replace(",", ".")) if is_number(text) else math.nan
    if not math.isfinite(value):
        raise ValueError(f"the rating {quoted} is not a number.")
    return value
