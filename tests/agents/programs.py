"""A grammar of small agents, from which Hypothesis generates random programs.

In a rule, `<kind>` stands for any expression of that kind. Each kind has simple rules, which end
the recursion, and compound ones. "small" is a NumPy integer of fewer than 64 bits, and a plural
such as "floats" is an array. The programs add their results to `note`, which affects their lists.
"""

import re

from hypothesis import strategies as st

N_ITEMS, ROUNDS = 6, 90
SIMPLE = {
    "index": ["0", "-1", "ranking[0]", "ranking[-1]", "self.t % 6"],
    "int": [
        *("1", "2", "3", "-2", "10", "self.t", "self.phase", "len(ranking)", "ranking[0]"),
        *("observation[0]", "self.counts[<index>]", "self.tally[<index>]", "self.t // 20"),
    ],
    "small": ["self.bytes[<index>]", "self.words[<index>]", "available[<index>]"],
    "float": ["0.5", "-1.5", "2.0", "0.1", "reward", "self.level", "self.scores[<index>]"],
    "bool": [
        *("observation[0] == 1", "observation[-1] < 2", "self.t % 3 == 0", "self.t > 40"),
        *("self.flag", "self.mask[<index>]"),
    ],
    "ints": ["self.counts", "np.arange(6)", "self.counts[::-1]", "np.array(self.tally)"],
    "smalls": ["self.bytes", "self.words", "available"],
    "floats": ["self.scores", "self.table[0]", "self.scores[::-1]", "self.rng.random(6)"],
    "bools": ["self.mask", "self.counts > 3", "self.scores < 0.5", "self.mask[::-1]"],
}
COMPOUND = {
    "index": ["<int> % 6", "np.argmax(<ints>)", "<bools>.argmin()"],
    "int": [
        *("<int> + <int>", "<int> - <int>", "<int> * <int>", "-<int>", "abs(<int>)"),
        *("<int> // (abs(<int>) + 1)", "<int> % 7", "<int> % -3", "<int> ** 2", "<int> & <int>"),
        *("self.t ** (<int> % 12)", "1 << (<int> % 70)", "<int> >> (<int> % 70)", "<int> ^ 5"),
        *("int(<float>)", "int(<small>)", "int(<small>) - int(<small>)", "int(<bool>)"),
        *("round(<float>)", "math.floor(<float>)", "math.ceil(<float>)", "<int> + <bool>"),
        *("min(<int>, <int>)", "max(<int>, <int>)", "<int> if <bool> else <int>", "<small>"),
        *("<ints>.sum()", "<bools>.sum()", "<smalls>.sum()", "sum(self.tally)", "sum(<smalls>)"),
        *(
            "np.count_nonzero(<bools>)",
            "self.rng.integers(5)",
            "self.rng.binomial(3, 0.5)",
            "<bool> + <bool>",
            "~<int>",
        ),
        *("<bool> * <bool>", "len([v for v in <floats> if v > <float>])", "twice(<int>)"),
    ],
    "small": [
        *("<small> + <small>", "<small> - <small>", "<small> * <int>", "<int> - <small>"),
        *("-<small>", "abs(<small>)", "max(<small>, 1)", "<smalls>.max()", "twice(<small>)"),
    ],
    "float": [
        *("<float> + <float>", "<float> - <int>", "<float> * <float>", "<float> * <bool>"),
        *("<int> / (abs(<int>) + 1)", "<float> / (1 + abs(<float>))", "<small> / 3", "<int>"),
        *("2 ** -(<int> % 5)", "2 ** (<int> % 5 - 1)", "0.9 ** (<int> % 9)", "<float> ** 2"),
        *("<float> // 0.25", "<float> % 0.75", "round(<float>, 1)", "float(<small>)"),
        *("math.sqrt(abs(<float>))", "math.log(1 + abs(<int>))", "np.exp(-abs(<float>))"),
        *("min(<float>, <int>)", "max(0, <float>)", "<float> if <bool> else <int>"),
        *("<floats>.sum()", "<floats>.max()", "<ints>.mean()", "self.rng.normal()"),
        *(
            "twice(<float>)",
            "np.sqrt(abs(<small>))",
            "self.history[-1]",
            "np.median(<floats>)",
            "self.scores[<bools>].sum()",
            "<floats> @ <floats>",
        ),
    ],
    "bool": [
        *("<int> < <int>", "<float> >= <int>", "<small> == <int>", "not <bool>", "bool(<int>)"),
        *("<bool> and <bool>", "<bool> or <bool>", "<bool> & <bool>", "<bool> ^ <bool>"),
        *("<bools>.any()", "<int> in self.tally", "<float> in self.tally", "bool(~<bool>)"),
    ],
    "ints": [
        *("<ints> + <ints>", "<ints> * <int>", "<ints> // 2", "<ints> % 3", "<ints> - <smalls>"),
        *("2 ** (<ints> % 4)", "<bools> * <int>", "<floats>.astype(int)", "np.cumsum(<ints>)"),
        *("np.maximum(<ints>, <int>)", "np.where(<bools>, <int>, <ints>)", "np.argsort(<ints>)"),
        *("<smalls>.astype(int)", "np.full(6, <int>)", "<bools> + 0", "np.roll(<ints>, 1)"),
    ],
    "smalls": [
        *("<smalls> + <smalls>", "<smalls> * 20", "1 - <smalls>", "<smalls> + <bools>"),
        *("np.maximum(<smalls>, 1)", "<smalls> // 2", "-<smalls>"),
    ],
    "floats": [
        *("<floats> + <floats>", "<floats> * <float>", "<ints> / 3", "<floats> - <bools>"),
        *("0.5 * (<bools> + <bools>)", "<smalls> * 0.5", "np.sqrt(np.abs(<floats>))", "<ints>"),
        *("np.where(<bools>, <floats>, <float>)", "np.minimum(<floats>, <float>)"),
        *("np.full(6, <float>)", "np.sort(<floats>)", "np.round(<floats>)", "2.0 ** -(<ints> % 9)"),
        *(
            "np.clip(<floats>, 0, 1.5)",
            "self.table.sum(axis=0)",
            "<floats> // 0.5",
            "<floats> / <floats>",
        ),
    ],
    "bools": [
        *("<bools> & <bools>", "<bools> | <bools>", "~<bools>", "<bools> + <bools>"),
        *("<bools> * <bools>", "<ints> > <int>", "<smalls> > 2", "<floats> < <float>"),
    ],
}
STATEMENTS = [
    *("note += <int>", "note += <float>", "note += <small>", "note += <bool>"),
    *("note += (<ints> * WEIGHTS).sum()", "note += (<floats> * WEIGHTS).sum()"),
    *("note += (<smalls> * WEIGHTS).sum()", "note += (<bools> * WEIGHTS).sum()"),
    *("self.phase += 1", "self.phase = <int> % 50", "self.level = <float> % 5"),
    *("self.flag = <bool>", "self.flag += <bool>", "self.mask = <bools>", "self.mask |= <bools>"),
    *("self.counts[<index>] = <float> % 9", "self.counts = <ints> % 9", "self.counts += <bools>"),
    *("self.counts = self.counts * 0.5", "self.counts[1:] += self.counts[:-1] % 3"),
    *("self.bytes[<index>] += 37", "self.bytes += <bools>", "self.words[ranking] += 1"),
    *("self.scores[<index>] = <float> % 3", "self.scores = <floats> % 3", "self.scores *= 0.5"),
    *("self.scores[1:] += self.scores[:-1]", "self.scores -= self.scores[::-1]"),
    *("self.scores[<bools>] = <float> % 3", "self.scores[ranking] = self.scores[:2]"),
    *("self.table[1:] += self.table[:-1]", "self.table -= self.table[0]"),
    *("self.table[:, <index>] = <float> % 3", "self.scores = self.table[1]"),
    *("self.tally[<index>] = <int> % 9", "self.tally[<index>] += 0.5", "self.tally.reverse()"),
    *("self.history.append(<float> % 3)", "self.history = self.history[-3:]"),
    "row = np.full(6, self.level)\nrow[<index>] = 0.5\nnote += row.sum()",
    "row = np.array(self.tally)\nrow[<index>] += 0.5\nnote += row.sum()",
    "row = [0] * 6\nrow[<index>] = <float>\nnote += sum(row)",
    "total = <bool>\nfor code in observation:\n    total += code < 2\nnote += total",
    "total = 0\nfor item in ranking:\n    total += self.bytes[item]\nnote += total",
    "for item, code in zip(ranking, observation):\n    if code == 1:\n        note += <float>",
    "for item in np.flatnonzero(<bools>):\n    self.scores[item] += 0.25",
]
# The conditions for running a statement. Checks in rounds 1, 2, 4, 8… alone would miss the rare
# ones.
CONDITIONS = ["", "", "self.t % 23 == 0", "self.t == 53", "self.t > 70", "<bool>"]
INITIAL_VALUES = {"level": ["0", "1", "0.5"], "flag": ["False", "np.True_"]}

CLASS = """
import math
import numpy as np
from cascade_agents import top_k

WEIGHTS = np.linspace(1, 2, 6)

def twice(value):
    return value + value

class Agent:
    def __init__(self):
        self.t, self.phase, self.level, self.flag = 0, 1, {level}, {flag}
        self.counts, self.scores = np.arange(6), np.linspace(0, 1, 6)
        self.bytes = np.array([0, 1, 3, 100, 200, 7], np.uint8)
        self.words, self.mask = np.arange(6, dtype=np.int32), np.arange(6) % 2 == 0
        self.table, self.tally, self.history = np.eye(3, 6), [0, 1, 2, 0, 1, 2], [0.5]
        self.rng, self.notes = np.random.default_rng(0), np.zeros({rounds})

    def act(self):
        return (np.arange(2) + self.t + (self.notes[self.t - 1] > 1e-3)) % 6

    def update(self, ranking, observation, reward, available):
        note = 0.0
{body}
        self.notes[self.t] = note
        self.t += 1
"""
FORMULA = """
import math
import numpy as np

COUNTS, BYTES = np.arange(6), np.array([0, 1, 3, 100, 200, 7], np.uint8)

def twice(value):
    return value + value

def formula(clicks, examined, t, item):
    note = 0.0
{body}
    return 1 / (1 + examined) + math.sin(note) / 4
"""
_NOT_IN_A_FORMULA = re.compile(r"self\.(?!t\b)|ranking|observation|<\w+s>")
IN_A_FORMULA = {
    "index": ["item", "t % 6"],
    "int": ["1", "2", "-2", "10", "t", "clicks", "examined", "item", "COUNTS[<index>]"],
    "small": ["BYTES[<index>]"],
    "float": ["0.5", "-1.5", "0.1", "clicks / examined", "np.sqrt(clicks)"],
    "bool": ["clicks > 1", "t % 3 == 0", "np.sqrt(examined) < 3", "COUNTS[item] > 1"],
}


def _expand(draw, text, depth, is_formula):
    """Replace each `<kind>` in the text with a random expression, nested at most `depth` deep."""

    def expression(match):
        rules = (IN_A_FORMULA if is_formula else SIMPLE)[match[1]]
        if depth and draw(st.integers(0, 3)):
            rules = _allowed(COMPOUND[match[1]], is_formula)
        rule = draw(st.sampled_from(rules))
        return f"({_expand(draw, rule, max(depth - 1, 0), is_formula)})"

    return re.sub(r"<([a-z]+)>", expression, text)


def _allowed(rules, is_formula):
    return [rule for rule in rules if not (is_formula and _NOT_IN_A_FORMULA.search(rule))]


def _indented(text, levels):
    return "\n".join("    " * levels + line for line in text.splitlines())


@st.composite
def programs(draw):
    """Return the source of a class `Agent`, or of a function `formula`."""
    is_formula = draw(st.integers(0, 4)) == 4
    lines = []
    for _ in range(draw(st.integers(2, 4))):
        statement = draw(st.sampled_from(_allowed(STATEMENTS, is_formula)))
        if condition := draw(st.sampled_from(CONDITIONS)):
            statement = f"if {condition}:\n{_indented(statement, 1)}"
        lines.append(_expand(draw, statement, draw(st.integers(1, 2)), is_formula))
    if is_formula:
        return FORMULA.format(body=_indented("\n".join(lines), 1).replace("self.t", "t"))
    initial_values = {
        name: draw(st.sampled_from(values)) for name, values in INITIAL_VALUES.items()
    }
    return CLASS.format(body=_indented("\n".join(lines), 2), rounds=ROUNDS, **initial_values)
