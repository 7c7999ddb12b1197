"""Escape text for LaTeX, and format LaTeX tables.

Any escaped text compiles in pdflatex without extra packages.
"""

import itertools
import math
import os
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

from _cascade_core.messages import escape_controls

# This TeX condition is true in XeLaTeX and LuaLaTeX, which accept any Unicode character.
IF_UNICODE = r"\ifdefined\Umathchar"


def _commands(entries: str) -> dict[str, str]:
    r"""Turn "αalpha βbeta" into {"α": r"\alpha", "β": r"\beta"}."""
    return {entry[0]: "\\" + entry[1:] for entry in entries.split()}


# Characters that LaTeX can typeset only in math mode.
_MATH = {
    **_commands(
        """
        αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota
        κkappa λlambda μmu νnu ξxi πpi ϖvarpi ρrho ϱvarrho σsigma ςvarsigma τtau υupsilon
        φvarphi ϕphi
        χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega
        ≤leq ≥geq ⩽leq ⩾geq ≦leq ≧geq ≪ll ≫gg ≈approx ∼sim ≃simeq ≅cong ≡equiv ≍asymp ≐doteq
        ∝propto ≺prec ≻succ ⪯preceq ⪰succeq ⊥perp ∥parallel ∣mid ⊢vdash ⊣dashv ⊨models
        ∈in ∋ni ⊂subset ⊃supset ⊆subseteq ⊇supseteq ∪cup ∩cap ∖setminus ∅emptyset
        ±pm ∓mp ×times ÷div ·cdot ⋅cdot ∗ast ⋆star ★star ∘circ •bullet ∙bullet ⋄diamond
        ⊕oplus ⊖ominus ⊗otimes ⊘oslash ⊙odot ∧wedge ∨vee ¬neg ∀forall ∃exists ⊤top
        ∞infty ∂partial ∇nabla ∆Delta √surd ∑sum ∏prod ∫int ∮oint ℓell ℏhbar ℵaleph ℜRe ℑIm ℘wp
        ←leftarrow →rightarrow ↑uparrow ↓downarrow ↔leftrightarrow ↕updownarrow ↦mapsto
        ⇐Leftarrow ⇒Rightarrow ⇑Uparrow ⇓Downarrow ⇔Leftrightarrow ⟵longleftarrow ⟶longrightarrow
        ⟹Longrightarrow ↗nearrow ↘searrow ↙swarrow ↖nwarrow ⟨langle ⟩rangle ⌊lfloor ⌋rfloor
        ⌈lceil ⌉rceil ‖Vert ⋯cdots ⋮vdots ∠angle △triangle ▽bigtriangledown ○bigcirc †dagger
        ‡ddagger ♠spadesuit ♣clubsuit ♡heartsuit ♢diamondsuit ♭flat ♮natural ♯sharp
        """
    ),
    # These Greek letters have no command, since they look like Latin ones.
    **{
        greek: rf"\mathrm{{{latin}}}"
        for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)
    },
    "ο": "o",
    "−": "-",
    "′": "{}'",
    "°": r"{}^\circ",
}
# Characters that need an escape or a command in text mode.
_TEXT = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # The empty braces end a command's name, so that a letter or a space can follow it.
    **{
        character: command + "{}"
        for character, command in _commands(
            r"""
            \textbackslash ~textasciitilde ^textasciicircum <textless >textgreater |textbar
            ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi ȷj ¡textexclamdown ¿textquestiondown
            –textendash —textemdash ‘textquoteleft ’textquoteright “textquotedblleft
            ”textquotedblright …dots §S ¶P £pounds €texteuro ¥textyen ¢textcent ©copyright
            ®textregistered ™texttrademark ‰textperthousand
            """
        ).items()
    },
    # At the start of a table row, these two would be read as options of the preceding \\.
    "[": "{[}",
    "*": "{*}",
    # These are Unicode's variants of the hyphen and the slash.
    "‐": "-",
    "⁄": "/",
    "∕": "/",
}
# Each combining accent's command in text mode and in math mode, or None if it has none.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", None),
    "\u030c": ("v", "check"),
    "\u0323": ("d", None),
    "\u0327": ("c", None),
    "\u0331": ("b", None),
    "\u0338": (None, "not"),
    "\u20d7": (None, "vec"),
}
# The commands for characters such as ² and ₁, by the tag in their Unicode decomposition.
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


class Verbatim(str):
    """Text that the user wrote for a table or a figure. It is never escaped or shortened."""

    __slots__ = ()


def escaped(text: str) -> str:
    """Escape text for LaTeX.

    If a character has no LaTeX command, pdflatex shows its code point, such as [U+4E2D].
    """
    if isinstance(text, Verbatim):
        return text
    graphemes = _graphemes(escape_controls(text))
    return "".join(_to_latex(grapheme) or _fallback(grapheme) for grapheme in graphemes)


def _graphemes(text: str) -> list[str]:
    """Split text into graphemes: characters, each with the combining accents that follow it."""
    starts = [i for i, char in enumerate(text) if i == 0 or not unicodedata.combining(char)]
    return [text[start:end] for start, end in itertools.pairwise([*starts, len(text)])]


def _split_accents(grapheme: str) -> tuple[str, list[str]]:
    base, *accents = list(unicodedata.normalize("NFD", grapheme))
    return base, accents


def _to_latex(grapheme: str) -> str | None:
    """Return the LaTeX for a grapheme, or None if pdflatex can't typeset it."""
    base, accents = _split_accents(grapheme)
    if accents:
        return _accented(base, accents)
    if base in _MATH:
        return f"${_MATH[base]}$"
    if base in _TEXT or base.isascii():
        return _TEXT.get(base, base)

    # Unicode defines characters such as ², ½, µ and bold letters as variants of simpler ones.
    simplified = unicodedata.normalize("NFKC", base)
    # A stand-alone accent, such as ¨, only simplifies to a space and a combining accent.
    if simplified == base or simplified[1:2] in _ACCENTS:
        return None
    parts = [_to_latex(part) for part in _graphemes(simplified)]
    if None in parts:
        return None
    text = "".join(map(str, parts))
    tag = unicodedata.decomposition(base).split()[0]
    if tag == "<fraction>":
        return rf"\,{text}"  # Without the thin space, 1½ would read as 11/2.
    if tag in _SCRIPTS:
        return f"{_SCRIPTS[tag]}{{{text}}}"
    return text


def _accented(base: str, accents: list[str]) -> str | None:
    """Return the LaTeX for a character with combining accents, or None if there is none."""
    commands = [_ACCENTS.get(accent, (None, None)) for accent in accents]
    text_commands, math_commands = zip(*commands, strict=True)
    is_latin = base.isascii() and base.isalpha()
    # Text mode can put only one accent on a letter.
    if is_latin and len(accents) == 1 and text_commands[0]:
        return f"\\{text_commands[0]}{{{base}}}"
    # Unicode splits ≠, ≮ and ≯ into =, < or > and a slash, which counts as an accent.
    if all(math_commands) and (is_latin or base in _MATH or base in "=<>"):
        formula = rf"\mathrm{{{base}}}" if is_latin else _MATH.get(base, base)
        for command in math_commands:
            formula = rf"\not {formula}" if command == "not" else rf"\{command}{{{formula}}}"
        return f"${formula}$"
    return None


def _fallback(grapheme: str) -> str:
    """Return LaTeX that shows the grapheme if the engine supports Unicode, or else code points."""
    base, accents = _split_accents(grapheme)
    # Keep the base letter if possible, so that ą stays readable as a[U+0328].
    base_latex = _to_latex(base) if accents else None
    unsupported = accents if base_latex else grapheme
    code_points = "".join(f"[U+{ord(character):04X}]" for character in unsupported)
    for_pdflatex = (base_latex or "") + code_points
    for_unicode = "".join(_TEXT.get(character, character) for character in grapheme)
    return rf"{{{IF_UNICODE} {for_unicode}\else {for_pdflatex}\fi}}"


def rounded(value: float, half_width: float) -> str:
    """Format `value ± half_width`, with both rounded at the half-width's second significant digit.

    If the half-width is NaN or negligible, show only the value, with three significant digits.
    """
    if math.isnan(value):
        return "--"
    has_interval = half_width > 1e-9 * abs(value)
    # `decimals` is negative when rounding to tens, hundreds and so on.
    if has_interval:
        # Round first, because 9.97 becomes 10, whose second digit is one place further left.
        two_digits = float(f"{half_width:.2g}")
        decimals = _decimals_for_two_digits(two_digits)
    elif value != 0:
        decimals = _decimals_for_two_digits(abs(value) / 10)  # three digits of the value
    else:
        decimals = 0

    def as_text(number: float) -> str:
        nearest = round(number, decimals) + 0  # Adding 0 turns -0.0 into 0.0.
        return f"{nearest:,.{max(decimals, 0)}f}".replace("-", "\N{MINUS SIGN}")

    return f"{as_text(value)} ± {as_text(half_width)}" if has_interval else as_text(value)


def _decimals_for_two_digits(number: float) -> int:
    return 1 - math.floor(math.log10(number))


def tabular(
    caption: str,
    columns: Sequence[str],
    rows: Sequence[Sequence[str]],
    bold: Collection[tuple[int, int]] = (),
    *,
    booktabs: bool = True,
) -> str:
    """Return a `tabular`, with the caption as a comment. `bold` holds (row, column) pairs."""

    def format_row(cells: Sequence[str], row: int | None = None) -> str:
        texts = [
            rf"\textbf{{{escaped(cell)}}}" if (row, column) in bold else escaped(cell)
            for column, cell in enumerate(cells)
        ]
        return " & ".join(texts) + r" \\"

    header = format_row(columns)
    body = [format_row(cells, row) for row, cells in enumerate(rows)]
    lines = [f"% {escape_controls(caption)}"]
    if booktabs:
        lines.append(r"% It needs \usepackage{booktabs}.")
        top, middle, bottom = r"\toprule", r"\midrule", r"\bottomrule"
    else:
        top = middle = bottom = r"\hline"
    if any(IF_UNICODE in text for text in (header, *body)):
        lines.append("% pdflatex shows some characters as codes. XeLaTeX and LuaLaTeX take them.")
    lines += [
        r"\begin{tabular}{l" + "r" * (len(columns) - 1) + "}",
        top,
        header,
        middle,
        *body,
        bottom,
        r"\end{tabular}",
    ]
    return "\n".join([*lines, ""])


def indices_of_minimum(values: Sequence[float]) -> list[int]:
    """Return every index at which the minimum occurs, ignoring NaN."""
    best = min((value for value in values if not math.isnan(value)), default=math.nan)
    return [index for index, value in enumerate(values) if value == best]


def write_if_path(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="\n")
    return text
