"""Read item titles from the file that a data set keeps next to its ratings."""

import io
import itertools
import warnings
from pathlib import Path

from cascade_gym.data.files import blocks
from cascade_gym.data.files.decoding import with_text
from cascade_gym.data.files.folders import with_name
from cascade_gym.data.files.sources import Source, named_errors
from cascade_gym.data.tables import dialect
from cascade_gym.data.tables.schema import normalize_name

TITLES_NAME = r"(movies?|artists|items|titles|(bx-)?books)\.(csv|tsv|dat)|.*\.item"


def read_titles(ratings: Source, siblings: list[Source]) -> dict[str, str]:
    """Map item ids to titles. Titles are only for display, so a bad file just gives a warning."""
    found = with_name(siblings, TITLES_NAME)
    if not found:
        return {}
    # If a folder has several, prefer the same suffix: ratings.dat goes with movies.dat.
    suffix = Path(ratings.normalized_name).suffix
    same_suffix = [file for file in found if Path(file.normalized_name).suffix == suffix]
    source = (same_suffix or found)[0]
    try:
        with named_errors(source):
            return with_text(source, _titles)
    except (ValueError, OSError) as error:
        warnings.warn(
            f"Showing ids, as the titles in {source.name} can't be read: {error}", stacklevel=2
        )
        return {}


def _titles(text: io.TextIOWrapper) -> dict[str, str]:
    sample = blocks.whole_lines(text, dialect.SAMPLE_CHARACTERS, first_line=1)
    lines = itertools.chain(io.StringIO(sample), text)
    rows = (cells for _, cells in dialect.split_rows(lines, dialect.find_delimiter(sample)))
    first = next(rows, [])
    names = [normalize_name(cell) for cell in first]
    title_column = next((i for i, name in enumerate(names) if name.endswith(("title", "name"))), 1)
    id_column = next((i for i, name in enumerate(names) if name.endswith(("id", "isbn"))), 0)
    if first and first[0].isdigit():  # The file has no header.
        id_column, title_column = 0, 1
    return {
        cells[id_column]: cells[title_column]
        for cells in itertools.chain([first], rows)
        if len(cells) > max(title_column, id_column)
    }
