"""Every public function and class describes its arguments, result and errors. The examples run."""

import ast
import dataclasses
import doctest
import enum
import functools
import importlib
import inspect
import json
import re
import textwrap

import pytest

from cascade_agents import AGENTS, Agent
from scenes import ROOT, is_available

griffe = pytest.importorskip("griffe")

MODULES = list(json.loads((ROOT / "tests/stored/public_names.json").read_text()))
OUR_PACKAGES = ("cascade_gym", "cascade_agents", "_cascade_core")
NEED_AN_EXAMPLE = (
    *("compare", "run", "sweep", "tune", "benchmark", "load", "Results"),
    *("make_agent", "score_agent", "compiled", "top_k", "plan", "check_agent"),
    *("read_likes", "read_letor", "read_clicks", "fit_clicks"),
    *("CascadeBanditEnv", "ClickCounts", "ScoresAction", "SlotBySlot"),
)
# Users get these from a function, and never build them. So their attributes are what is described.
RESULT_CLASSES = ("Results", "Sweep", "Leaderboard")
# These are teaching files, kept short. Their methods are those of `Agent`, and the class's
# docstring names any further arguments.
PLAIN_AGENTS = [agent for agent in AGENTS.values() if not issubclass(agent, Agent)]


def is_ours(value):
    return value.__module__.partition(".")[0] in OUR_PACKAGES


def public_objects():
    """Return each public function, class, method and property once, by its qualified name."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in filter(is_available, module.__all__):
            if callable(value := getattr(module, name)):
                found[name] = value
            if isinstance(value, type) and value not in PLAIN_AGENTS:
                found |= members_of(value)
    return found


def members_of(owner):
    found = {}
    for name in dir(owner):
        base = next((base for base in owner.__mro__ if name in vars(base)), object)
        # A `formula` is what `score_agent` made the class from, and has the class's docstring.
        if is_ours(base) and not name.startswith("_") and name != "formula":
            member = vars(base)[name]
            if isinstance(member, staticmethod | classmethod):
                member = member.__func__
            if inspect.isfunction(member) or getter_of(member):
                found[f"{base.__name__}.{name}"] = member
    return found


def getter_of(value):
    if isinstance(value, functools.cached_property):
        return value.func
    return value.fget if isinstance(value, property) else None


def sections_of(value):
    docstring = griffe.Docstring(value.__doc__ or "")
    parsed = docstring.parse("google", returns_multiple_items=False, warn_missing_types=False)
    return {section.kind.value: section.value for section in parsed}


def nodes_of(function):
    """Return the syntax nodes of a function of ours, or none if it has no source."""
    if not (inspect.isfunction(function) and function.__code__.co_filename.endswith(".py")):
        return []
    return list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))))


def arguments_of(value):
    function = value.__init__ if isinstance(value, type) else value
    if not inspect.isfunction(function) or isinstance(value, enum.EnumMeta):
        return set()
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    parameters = inspect.signature(function).parameters.values()
    return {stars.get(one.kind, "") + one.name for one in parameters} - {"self", "cls"}


def fields_of(value):
    """Return the public fields of a result type, or `None` for anything else."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    elif hasattr(value, "_fields"):
        names = value._fields
    elif getattr(value, "__name__", "") in RESULT_CLASSES:
        stored = (node for node in nodes_of(value.__init__) if isinstance(node, ast.Attribute))
        names = [node.attr for node in stored if isinstance(node.ctx, ast.Store)]
    else:
        return None
    return {name for name in names if not name.startswith("_")}


def errors_of(value):
    """Name what its own body raises. A call of one of the `checks` may raise `ValueError`."""
    found = set()
    for node in nodes_of(value.__init__ if isinstance(value, type) else getter_of(value) or value):
        if isinstance(node, ast.Raise) and node.exc:
            name = ast.unparse(getattr(node.exc, "func", node.exc))
            # A function that builds the error doesn't say its class.
            found.add(name.rpartition(".")[2] if name != name.lower() else "an error")
        elif isinstance(node, ast.Call) and re.fullmatch(
            r"checks\.(?!brief|suggestion)\w+", ast.unparse(node.func)
        ):
            found.add("ValueError")
    return found


def faults_of(value):
    """Return all that a docstring lacks or has wrong."""
    if not value.__doc__:
        return ["no docstring"]
    sections, faults = sections_of(value), []

    fields = fields_of(value)
    kind, real = ("parameters", arguments_of(value)) if fields is None else ("attributes", fields)
    described = {entry.name for entry in sections.get(kind, ()) if entry.description}
    faults += [f"{name} is not described" for name in sorted(real - described)]
    faults += [f"{name} doesn't exist" for name in sorted(described - real)]

    if inspect.isfunction(value):
        has_result = inspect.signature(value).return_annotation not in (None, "None")
        if has_result != bool(sections.keys() & {"returns", "yields"}):
            faults.append("no Returns" if has_result else "it returns nothing")

    listed = {str(entry.annotation).rpartition(".")[2] for entry in sections.get("raises", ())}
    lacking = errors_of(value) - listed - ({"an error"} if listed else set())
    return faults + [f"Raises lacks {name}" for name in sorted(lacking)]


def failures_of_example(value):
    """Run an example with no names given, so that it also runs when pasted. Return the report."""
    example = doctest.DocTestParser().get_doctest(
        value.__doc__, {"__name__": "__main__"}, "example", None, 0
    )
    assert any(step.want for step in example.examples), "The example shows no output."
    report = []
    doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE).run(
        example, out=report.append
    )
    return "".join(report)


PUBLIC = public_objects()


def test_the_reference_has_a_page_for_each_public_module():
    pages = "\n".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.md"))
    shown = re.findall(r"^::: ([a-z_.\d]+)$", pages, re.MULTILINE)
    assert sorted(shown) == sorted(MODULES)
    # A page that sets its own order must leave no name out.
    for module, names in re.findall(r"::: ([a-z_.\d]+)\n +options:\n +members: \[(.*)\]", pages):
        assert sorted(names.split(", ")) == sorted(importlib.import_module(module).__all__)


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_result_and_errors_are_described(name):
    assert faults_of(PUBLIC[name]) == []


@pytest.mark.parametrize("agent", PLAIN_AGENTS, ids=lambda agent: agent.__name__)
def test_a_plain_agent_names_the_further_arguments_of_its_methods(agent):
    further = (arguments_of(agent.act) | arguments_of(agent.update)) - arguments_of(Agent.update)
    assert [name for name in further if f"`{name}`" not in agent.__doc__] == []


@pytest.mark.parametrize("name", NEED_AN_EXAMPLE)
def test_a_main_entry_point_has_an_example(name):
    assert ">>>" in str(sections_of(PUBLIC[name]).get("examples"))


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_an_example_prints_what_it_shows(name):
    report = failures_of_example(PUBLIC[name])
    assert not report, report


def test_each_kind_of_fault_is_found():
    def halve(number, *rest) -> float:
        """Halve a number.

        Args:
            numbr: A number.

        Examples:
            >>> 4 / 2
            3.0
        """
        if rest:
            raise TypeError("One number at a time.")
        return number / 2

    @dataclasses.dataclass
    class Result:
        """A result."""

        regret: float

    assert faults_of(halve) == [
        "*rest is not described",
        "number is not described",
        "numbr doesn't exist",
        "no Returns",
        "Raises lacks TypeError",
    ]
    assert faults_of(Result) == ["regret is not described"]
    assert faults_of(lambda: None) == ["no docstring"]
    assert "2.0" in failures_of_example(halve)
