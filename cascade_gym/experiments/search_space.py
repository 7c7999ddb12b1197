"""Where `tune` may look for one parameter."""

import math
import numbers
import shlex
from typing import Any, NamedTuple

from _cascade_core import checks
from cascade_gym.experiments.specs.parsing import parse_value, parse_values, spelled

# A winner within this share of a range's end may well be beaten beyond it.
EDGE = 0.05


class Interval(NamedTuple):
    low: float
    high: float
    log: bool
    whole: bool

    def suggest(self, trial: Any, name: str) -> Any:
        if self.whole:
            return trial.suggest_int(name, int(self.low), int(self.high), log=self.log)
        value = trial.suggest_float(name, self.low, self.high, log=self.log)
        # Three digits are all that a search can tell apart, and they make a label that reads well.
        size = min(self.high - self.low, value if self.log else math.inf)
        return min(max(round(value, 2 - math.floor(math.log10(size))), self.low), self.high)

    def coded(self, value: Any) -> Any:
        """Return the value as Optuna takes it, or `None` if it lies outside."""
        return value if _is_number(value) and self.low <= value <= self.high else None

    def is_at_edge(self, value: float) -> bool:
        low, at, high = map(math.log if self.log else float, (self.low, value, self.high))
        return not EDGE < (at - low) / (high - low) < 1 - EDGE


class Choices(NamedTuple):
    values: list[Any]

    def suggest(self, trial: Any, name: str) -> Any:
        return self.values[trial.suggest_categorical(name, range(len(self.values)))]

    def coded(self, value: Any) -> Any:
        same = [at for at, own in enumerate(self.values) if repr(own) == repr(value)]
        if _is_number(value):  # 1 is among the choices 1.0 and 2.0
            same += [at for at, own in enumerate(self.values) if _is_number(own) and own == value]
        return same[0] if same else None

    def is_at_edge(self, value: Any) -> bool:
        is_ordered = len(self.values) > 1 and all(map(_is_number, self.values))
        return is_ordered and value in (min(self.values), max(self.values))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def range_of(name: str, given: Any, default: Any) -> Interval | Choices:
    """Whole ends give whole numbers, unless the parameter's default is a float."""
    is_listed = not isinstance(given, tuple | str | dict) and hasattr(given, "__len__")
    if is_listed and 0 < len(given) <= checks.MAX_TRIALS:
        return Choices(given.tolist() if hasattr(given, "tolist") else list(given))
    low, high, *rest = given if isinstance(given, tuple) and len(given) > 1 else (None, None)
    if not (_is_number(low) and _is_number(high) and rest in ([], ["log"])):
        raise ValueError(
            f'The range {name}={checks.brief(given)} must be (low, high), (low, high, "log") or a '
            "list of choices. On the command line: 1:5, 0.01:10:log or 1,2,4."
        )
    if not -math.inf < low < high < math.inf or (rest and low <= 0):
        raise ValueError(f"The range {name}={given} needs {'0 < ' * bool(rest)}low < high.")
    given_numbers = (low, high, default) if _is_number(default) else (low, high)
    whole = all(isinstance(number, numbers.Integral) for number in given_numbers)
    return Interval(low, high, bool(rest), whole)


def whole_numbers_note(name: str, interval: Interval, default: Any) -> str:
    low, high = float(interval.low), float(interval.high)
    why = f" and its present value, {default}," * _is_number(default)
    in_python, typed = (', "log"', ":log") if interval.log else ("", "")
    return (
        f"Only whole numbers are tried for {name}, since the ends of its range{why} are whole. For "
        f"the values between, write ({low}, {high}{in_python}), or on the command line "
        f"{name}={low}:{high}{typed}."
    )


def search_flag(name: str, where: Interval | Choices) -> str:
    """Spell a range as it is typed in a shell."""
    if isinstance(where, Interval):
        text = f"{where.low}:{where.high}" + ":log" * where.log
    else:
        text = ",".join(map(spelled, where.values))
    return f"--search {shlex.quote(f'{name}={text}')}"


def parse_range(key: str, text: str) -> Any:
    """Read `0.01:10:log`, `1:5`, `1,2,4` or a choice of dicts."""
    is_interval = ":" in text and "::" not in text
    if is_interval and text.startswith("{"):
        return parse_value(f"[{text}]")
    return tuple(map(parse_value, text.split(":"))) if is_interval else parse_values(key, text)
