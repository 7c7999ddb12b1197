"""Any label can be escaped for LaTeX, and the result compiles."""

import shutil
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest

from cascade_gym.reports.latex import escaped, tabular

GREEK = "αβγδεζηθικλμνξοπρςστυφχψωΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩϵϑϕϖϱϰάώΐ"


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("ω≥Δ", r"$\omega$$\geq$$\Delta$"),
        ("Ρ µ", r"$\mathrm{P}$ $\mu$"),
        ("θ̂ ≠ ∉", r"$\hat{\theta}$ $\not =$ $\not \in$"),
        ("σ² w₁ 1½", r"$\sigma$\textsuperscript{2} w\textsubscript{1} 1\,1/2"),
        ("Lagrée, Erdős, Groß", r"Lagr\'{e}e, Erd\H{o}s, Gro\ss{}"),
        ("５％", r"5\%"),
        ("中", r"{\ifdefined\Umathchar 中\else [U+4E2D]\fi}"),
        ("ą", r"{\ifdefined\Umathchar ą\else a[U+0328]\fi}"),
    ],
)
def test_a_character_becomes_its_command_or_else_its_code(text, latex):
    assert escaped(text) == latex


def test_every_greek_letter_has_a_command():
    assert [letter for letter in GREEK if "U+" in escaped(letter)] == []


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no pdflatex on PATH")
def test_pdflatex_takes_every_character_and_drops_none():
    # From U+2C00 on, only characters with a compatibility decomposition can get a command.
    characters = [
        character
        for character in map(chr, range(sys.maxunicode + 1))
        if character < "\u2c00" or unicodedata.decomposition(character).startswith("<")
    ]
    accents = "\u0302\u0338\u0323\u0328"  # circumflex, slash, dot below and ogonek
    accented = [base + accent for base in "a%{\\=θ≥Α中 " for accent in accents]
    labels = [*characters, *accented, "\u0302", "😀", "\ud800", "\U0010ffff", "[x]", "ệ"]
    # Lay out the labels in tables of 6 columns and 40 rows, which fit on a page.
    rows = [labels[start : start + 6] for start in range(0, len(labels), 6)]
    tables = [
        tabular(GREEK + "≥中\n\\x", [GREEK[:6]] * 6, rows[start : start + 40], bold=[(0, 0)])
        for start in range(0, len(rows), 40)
    ]
    Path("paper.tex").write_text(
        "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
        + "\n".join(tables)
        + "\\end{document}",
        encoding="utf-8",
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-draftmode", "paper"], capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-600:]
    assert b"Missing character" not in Path("paper.log").read_bytes()
