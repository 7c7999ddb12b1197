"""Print messages and tables to the terminal.

Control characters are escaped and Rich markup is ignored, because text such as an agent's name or
an item's title comes from the user.
"""

import sys

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from _cascade_core.messages import escape_controls, escape_controls_by_line


def print_line(text: str) -> None:
    """Print one line to stdout, escaping any newline in the text."""
    print(escape_controls(text), flush=True)


def print_error(text: str) -> None:
    """Print one or more lines to stderr."""
    print(escape_controls_by_line(text), file=sys.stderr, flush=True)


def show_table(
    columns: list[str], rows: list[list[str]], caption: str = "", wrap: bool = False
) -> None:
    """Print a table. Use `wrap=True` for a table of text, whose cells may span several lines."""
    table = rich.table.Table(
        box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False
    )
    for index, column in enumerate(columns):
        is_first = index == 0
        table.add_column(
            Text(column),
            justify="left" if wrap or is_first else "right",
            overflow="fold",
            no_wrap=is_first,
        )
    for row in rows:
        table.add_row(*(Text(escape_controls(cell)) for cell in row))
    console = Console(highlight=False)
    if not wrap:
        # Widen the console to fit the table: a long line is easier to read than a split number.
        unlimited = console.options.update_width(10_000)
        table_width = console.measure(table, options=unlimited).maximum
        console = Console(highlight=False, width=max(console.width, table_width))
    if caption:
        print_line(caption)
    console.print()
    console.print(table)
    console.print()
