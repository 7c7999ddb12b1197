"""Item titles, from the file that a data set keeps beside its ratings."""

import io
import itertools
import warnings

from cascade_gym.data import dialect
from cascade_gym.data.layout import plain_name
from cascade_gym.data.sources import Source, reading


def read_titles(source: Source) -> dict[str, str]:
    """Map ids to titles. They only label pictures, so a bad file is a warning and not an error."""
    try:
        with reading(source):
            return dialect.with_text(source, _titles)
    except (ValueError, OSError) as error:
        warnings.warn(
            f"Showing ids, as the titles in {source.name} can't be read: {error}", stacklevel=2
        )
        return {}


def _titles(text: io.TextIOWrapper) -> dict[str, str]:
    sample = dialect.whole_lines(text, dialect.SAMPLE_CHARACTERS, 1)
    lines = itertools.chain(io.StringIO(sample), text)
    rows = (cells for _, cells in dialect.split_rows(lines, dialect.find_delimiter(sample)))
    first = next(rows, [])
    names = [plain_name(cell) for cell in first]
    at = next((at for at, name in enumerate(names) if name.endswith(("title", "name"))), 1)
    id_at = next((at for at, name in enumerate(names) if name.endswith(("id", "isbn"))), 0)
    if first and first[0].isdigit():  # No header.
        id_at, at = 0, 1
    every_row = itertools.chain([first], rows)
    return {cells[id_at]: cells[at] for cells in every_row if len(cells) > max(at, id_at)}
