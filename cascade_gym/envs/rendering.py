"""Render one round as text or as an image."""

import functools
import importlib.util
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN
from _cascade_core.messages import escape_controls, for_terminal

# These are ASCII, so that any console can print them.
TEXT_LABELS = {CLICK: "[x] click ", NO_CLICK: "[ ] miss  ", UNSEEN: "[*] unseen"}
DARK = "#222222"
LIGHT_GREY = "#E3E3E3"
GREEN = "#009E73"
# The image shows each slot as a card. These are its label, background colour and text colour.
CARD_STYLES = {
    CLICK: ("✓ click", "#0072B2", "#FFFFFF"),
    NO_CLICK: ("✗ miss", "#F6D9A8", DARK),
    UNSEEN: ("★ unseen", "#F2F2F2", "#6B6B6B"),
}
# Sizes in pixels.
WIDTH = 512
HEADER_HEIGHT = 48
ROW_HEIGHT = 48
CARD_HEIGHT = 40
MARGIN = 16
MAX_TEXT_WIDTH = WIDTH - 150  # leaves room for the card's label
# If a list has more slots than this, the image's last row summarises the rest.
MAX_ROWS = 16
# Pillow's codes for the point of a text that is placed at the given coordinates.
LEFT_MIDDLE, RIGHT_MIDDLE = "lm", "rm"


class User(NamedTuple):
    """The state of a user who has seen `step` lists, in `CascadeSession-v0`."""

    state_name: str  # what the caption calls the state, such as "trust"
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
    """Everything that one frame shows."""

    n_slots: int
    round: int
    regret: float
    rows: list[tuple[str, int]]  # each slot's item name and feedback code; empty after a reset
    user: User | None = None


def render(scene: Scene, mode: str) -> str | NDArray[np.uint8] | None:
    if mode == "rgb_array":
        return _image(scene)
    lines = [_heading(scene)]
    for slot, (name, code) in enumerate(scene.rows, start=1):
        lines.append(f"{slot:>3}. {TEXT_LABELS[code]}  {escape_controls(name)}")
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

    # Matplotlib ships a font that covers many alphabets. `find_spec` avoids its slow import.
    package = importlib.util.find_spec("matplotlib")
    if package is not None and package.origin is not None:
        path = Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
        if path.exists():
            return ImageFont.truetype(str(path), size)
    return ImageFont.load_default(size)


def _image(scene: Scene) -> NDArray[np.uint8]:
    from PIL import Image, ImageDraw

    n_rows = min(scene.n_slots, MAX_ROWS)
    cards_bottom = HEADER_HEIGHT + n_rows * ROW_HEIGHT
    footer_height = 0 if scene.user is None else ROW_HEIGHT
    image = Image.new("RGB", (WIDTH, cards_bottom + footer_height + MARGIN), "white")
    draw = ImageDraw.Draw(image)
    draw.text((MARGIN, HEADER_HEIGHT // 2), _heading(scene), DARK, _font(18), anchor=LEFT_MIDDLE)
    for slot in range(n_rows):
        _draw_card(draw, scene, slot)
    if scene.user is not None:
        _draw_user(draw, scene.user, top=cards_bottom)
    return np.array(image)


def _draw_card(draw: Any, scene: Scene, slot: int) -> None:
    if slot == MAX_ROWS - 1 and scene.n_slots > MAX_ROWS:
        clicks = sum(code == CLICK for _, code in scene.rows[slot:])
        text = f"and {scene.n_slots - slot} more slots"
        label = f"{clicks} clicked"
        _, background, text_colour = CARD_STYLES[CLICK if clicks else UNSEEN]
    else:
        name, code = scene.rows[slot] if scene.rows else ("no list yet", UNSEEN)
        text = f"{slot + 1}.  {escape_controls(name)[:80]}"  # A rough cut keeps the loop short.
        label, background, text_colour = CARD_STYLES[code]
    font = _font(16)
    while draw.textlength(text, font) > MAX_TEXT_WIDTH:
        text = text[:-2] + "…"  # one character shorter each time
    top = HEADER_HEIGHT + slot * ROW_HEIGHT
    middle = top + CARD_HEIGHT // 2
    card = MARGIN, top, WIDTH - MARGIN, top + CARD_HEIGHT
    draw.rounded_rectangle(card, radius=8, fill=background)
    draw.text((MARGIN + 12, middle), text, text_colour, font, anchor=LEFT_MIDDLE)
    draw.text((WIDTH - MARGIN - 12, middle), label, text_colour, font, anchor=RIGHT_MIDDLE)


def _draw_user(draw: Any, user: User, top: int) -> None:
    """Draw a caption, and a bar with one cell per state that highlights the user's state."""
    draw.text((MARGIN, top + 12), str(user), DARK, _font(16), anchor=LEFT_MIDDLE)
    cell_width = (WIDTH - 2 * MARGIN) / user.n_states

    def draw_cell(state: int, colour: str) -> None:
        left = MARGIN + state * cell_width
        right = left + max(cell_width - 4, 1)  # Leave a gap, but draw at least one pixel.
        draw.rectangle((left, top + 30, right, top + 44), colour)

    for state in range(user.n_states):
        draw_cell(state, LIGHT_GREY)
    draw_cell(user.state, GREEN)  # This comes last because narrow cells overlap.
