"""The interface of a file format. `parquet.py` is the shortest implementation."""

import importlib
import io
from collections.abc import Callable
from typing import Any, NamedTuple

from cascade_gym.data.files.sources import Source
from cascade_gym.data.tables.schema import Columns, Schema
from cascade_gym.data.tables.table import Table


class BinaryFormat(NamedTuple):
    suffixes: tuple[str, ...]  # used to find the file in a folder, not to detect its format
    magic: bytes  # the file's first bytes
    read: Callable[[Source, Schema, Columns], Table]


class TextFormat(NamedTuple):
    """A text format, which `recognises` detects from a sample of the start of the text.

    `read` is called with the file's name, that sample and a stream of the remaining text.
    """

    suffixes: tuple[str, ...]
    recognises: Callable[[str], bool]
    read: Callable[[str, str, io.TextIOWrapper, Schema, Columns], Table]


def optional_package(package: str, source: Source) -> Any:
    """Import a package that is needed to read `source`, or say how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError:
        name = package.split(".")[0]
        raise ImportError(
            f"Reading {source.name} needs {name}: run `pip install {name}`."
        ) from None
