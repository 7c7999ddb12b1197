"""Lines and tables on a terminal. Users' text stays plain."""

import sys

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from _cascade_core.messages import one_line, plain_lines


def say(text: str) -> None:
    print(one_line(text), flush=True)


def complain(text: str) -> None:
    print(plain_lines(text), file=sys.stderr, flush=True)


def show_table(
    columns: list[str], rows: list[list[str]], caption: str = "", wrap: bool = False
) -> None:
    table = rich.table.Table(
        box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False
    )
    for number, column in enumerate(columns):
        table.add_column(
            Text(column),
            justify="left" if wrap or not number else "right",
            overflow="fold",
            no_wrap=not number,
        )
    for row in rows:
        table.add_row(*(Text(one_line(cell)) for cell in row))
    console = Console(highlight=False)
    if not wrap:  # A wrapped number is worse than a long line.
        needed = console.measure(table, options=console.options.update_width(10_000)).maximum
        console = Console(highlight=False, width=max(console.width, needed))
    if caption:
        say(caption)
    console.print()
    console.print(table)
    console.print()
