"""Tables and text for a paper, as LaTeX."""

import itertools
import math
import os
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

from _cascade_core.messages import one_line

# Any text as LaTeX that pdflatex compiles with no package.


# True in XeLaTeX and LuaLaTeX, which take any character as it is.
IF_UNICODE = r"\ifdefined\Umathchar"


def _commands(entries: str) -> dict[str, str]:
    """Read words that are each a character and then the name of its command."""
    return {entry[0]: "\\" + entry[1:] for entry in entries.split()}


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
_TEXT = {
    **{character: "\\" + character for character in "&%$#_{}"},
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
    "[": "{[}",
    "*": "{*}",
    "‐": "-",
    "⁄": "/",
    "∕": "/",
}
# Each combining mark's command in text, and in a formula.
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
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def escaped(text: str) -> str:
    """What LaTeX has no command for shows as its code, such as [U+4E2D], in pdflatex."""
    return "".join(_command(letter) or _as_code(letter) for letter in _letters(one_line(text)))


def _letters(text: str) -> list[str]:
    """Split text into characters, each with the combining marks that follow it."""
    starts = [at for at, mark in enumerate(text) if not (at and unicodedata.combining(mark))]
    return [text[start:end] for start, end in itertools.pairwise([*starts, len(text)])]


def _command(letter: str) -> str | None:
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if marks:
        return _accented(base, marks)
    if base in _MATH:
        return f"${_MATH[base]}$"
    if base in _TEXT or base.isascii():
        return _TEXT.get(base, base)
    # Another form of plainer characters, such as ², ½, µ or a bold letter.
    if (plainer := unicodedata.normalize("NFKC", base)) == base or plainer[1:2] in _ACCENTS:
        return None
    parts = [_command(part) for part in _letters(plainer)]
    if None in parts:
        return None
    text, form = "".join(filter(None, parts)), unicodedata.decomposition(base).split()[0]
    if form == "<fraction>":
        return rf"\,{text}"  # or 1½ would read as 11/2
    return f"{_SCRIPTS[form]}{{{text}}}" if form in _SCRIPTS else text


def _accented(base: str, marks: list[str]) -> str | None:
    in_text, in_math = zip(*(_ACCENTS.get(mark, (None, None)) for mark in marks), strict=True)
    is_latin = base.isascii() and base.isalpha()
    # Text accents don't stack.
    if is_latin and len(marks) == 1 and in_text[0]:
        return f"\\{in_text[0]}{{{base}}}"
    if all(in_math) and (is_latin or base in _MATH or base in "=<>"):
        formula = rf"\mathrm{{{base}}}" if is_latin else _MATH.get(base, base)
        for accent in in_math:
            formula = rf"\not {formula}" if accent == "not" else rf"\{accent}{{{formula}}}"
        return f"${formula}$"
    return None


def _as_code(letter: str) -> str:
    def text(characters: str) -> str:
        return "".join(_TEXT.get(character, character) for character in characters)

    base, *marks = list(unicodedata.normalize("NFD", letter))
    # An ą stays readable, as an a and the code of its accent.
    known = _command(base) if marks else None
    codes = "".join(f"[U+{ord(character):04X}]" for character in (marks if known else letter))
    return rf"{{{IF_UNICODE} {text(letter)}\else {known or ''}{codes}\fi}}"


# Tables for a paper.


def rounded(value: float, half_width: float) -> str:
    """Show a mean ± half its interval, both cut at the interval's second digit."""
    if math.isnan(value):
        return "--"
    known = half_width > 1e-9 * abs(value)
    size = float(f"{half_width:.2g}") if known else abs(value) / 10 or 10
    places = 1 - math.floor(math.log10(size))

    def digits(number: float) -> str:
        return f"{round(number, places) + 0:,.{max(places, 0)}f}".replace("-", "−")

    return f"{digits(value)} ± {digits(half_width)}" if known else digits(value)


def tabular(
    caption: str,
    columns: Sequence[str],
    rows: Sequence[Sequence[str]],
    bold: Collection[tuple[int, int]] = (),
    *,
    booktabs: bool = True,
) -> str:
    """Return a `tabular`, with the caption as a comment. `bold` holds (row, column) pairs."""

    def line(at: int, cells: Sequence[str]) -> str:
        texts = [
            rf"\textbf{{{escaped(cell)}}}" if (at, column) in bold else escaped(cell)
            for column, cell in enumerate(cells)
        ]
        return " & ".join(texts) + r" \\"

    top, middle, bottom = (
        (r"\toprule", r"\midrule", r"\bottomrule") if booktabs else [r"\hline"] * 3
    )
    header, *body = (line(at, cells) for at, cells in enumerate([columns, *rows], start=-1))
    has_codes = any(IF_UNICODE in text for text in (header, *body))
    lines = [
        f"% {one_line(caption)}",
        *[r"% It needs \usepackage{booktabs}."] * booktabs,
        *["% pdflatex shows some characters as codes. XeLaTeX and LuaLaTeX take them."] * has_codes,
        r"\begin{tabular}{l" + "r" * (len(columns) - 1) + "}",
        top,
        header,
        middle,
        *body,
        bottom,
        r"\end{tabular}",
    ]
    return "\n".join([*lines, ""])


def lowest(values: Sequence[float]) -> list[int]:
    """Return the places of the lowest value, passing over gaps."""
    best = min((value for value in values if not math.isnan(value)), default=math.nan)
    return [at for at, value in enumerate(values) if value == best]


def written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="\n")
    return text
