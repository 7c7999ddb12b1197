"""One round, as text or as a picture."""

import functools
import importlib.util
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN
from _cascade_core.messages import for_terminal, one_line

# The text is ASCII so that any console can print it.
MARKS = {CLICK: "[x] click ", NO_CLICK: "[ ] miss  ", UNSEEN: "[*] unseen"}
LOOKS = {  # the label, the card's colour, the ink
    CLICK: ("✓ click", "#0072B2", "#FFFFFF"),
    NO_CLICK: ("✗ miss", "#F6D9A8", "#222222"),
    UNSEEN: ("★ unseen", "#F2F2F2", "#6B6B6B"),
}
WIDTH, HEADER, ROW, MARGIN = 512, 48, 48, 16
MOST_ROWS = 16


class User(NamedTuple):
    """A user with a state, after `step` lists of their session."""

    state_name: str
    state: int
    n_states: int
    step: int
    session_length: int

    def __str__(self) -> str:
        return (
            f"After {self.step} of {self.session_length} lists, {self.state_name} is {self.state} "
            f"(0 to {self.n_states - 1})"
        )


class Scene(NamedTuple):
    n_slots: int
    round: int
    regret: float
    rows: list[tuple[str, int]]  # each slot's item and feedback; empty before the first round
    user: User | None = None


def render(scene: Scene, mode: str) -> str | NDArray[np.uint8] | None:
    if mode == "rgb_array":
        return _picture(scene)
    lines = [_heading(scene)]
    for slot, (name, code) in enumerate(scene.rows, start=1):
        lines.append(f"{slot:>3}. {MARKS[code]}  {one_line(name)}")
    if scene.user is not None:
        lines.append(str(scene.user))
    text = "\n".join(lines) + "\n"
    if mode == "ansi":
        return text
    print(for_terminal(text))
    return None


def _heading(scene: Scene) -> str:
    return f"Round {scene.round:,}    regret so far {scene.regret:,.2f}"


@functools.cache
def _font(size: int) -> Any:
    from PIL import ImageFont

    # Matplotlib ships a font with many scripts. Finding the package is quicker than importing it.
    package = importlib.util.find_spec("matplotlib")
    path = Path((package and package.origin) or "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(str(path), size) if path.exists() else ImageFont.load_default(size)


def _picture(scene: Scene) -> NDArray[np.uint8]:
    from PIL import Image, ImageDraw

    n_rows = min(scene.n_slots, MOST_ROWS)
    bottom = HEADER + n_rows * ROW
    image = Image.new("RGB", (WIDTH, bottom + ROW * bool(scene.user) + MARGIN), "white")
    draw, font = ImageDraw.Draw(image), _font(16)
    draw.text((MARGIN, HEADER // 2), _heading(scene), "#222222", _font(18), anchor="lm")
    for slot in range(n_rows):
        name, code = scene.rows[slot] if scene.rows else ("no list yet", UNSEEN)
        text, (label, colour, ink) = f"{slot + 1}.  {one_line(name)[:80]}", LOOKS[code]
        if slot == MOST_ROWS - 1 and scene.n_slots > MOST_ROWS:
            clicks = sum(code == CLICK for _, code in scene.rows[slot:])
            _, colour, ink = LOOKS[CLICK if clicks else UNSEEN]
            text, label = f"and {scene.n_slots - slot} more slots", f"{clicks} clicked"
        while draw.textlength(text, font) > WIDTH - 150:
            text = text[:-2] + "…"
        top = HEADER + slot * ROW
        middle = top + (ROW - 8) // 2
        draw.rounded_rectangle((MARGIN, top, WIDTH - MARGIN, top + ROW - 8), 8, colour)
        draw.text((MARGIN + 12, middle), text, ink, font, anchor="lm")
        draw.text((WIDTH - MARGIN - 12, middle), label, ink, font, anchor="rm")
    if (user := scene.user) is not None:
        draw.text((MARGIN, bottom + 12), str(user), "#222222", font, anchor="lm")
        cell = (WIDTH - 2 * MARGIN) / user.n_states
        for state in sorted(range(user.n_states), key=lambda state: state == user.state):
            left, colour = MARGIN + state * cell, "#009E73" if state == user.state else "#E3E3E3"
            draw.rectangle((left, bottom + 30, left + max(cell - 4, 1), bottom + 44), colour)
    return np.array(image)
