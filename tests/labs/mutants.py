"""Generate mutants of the labs' model answers: copies with one small change each."""

import ast
import copy
import re

from scenes import ROOT

# The operators that may replace each operator.
OPERATORS = {
    ast.Add: [ast.Sub],
    ast.Sub: [ast.Add],
    ast.Mult: [ast.Div, ast.Add],
    ast.Div: [ast.Mult, ast.FloorDiv],
    ast.Pow: [ast.Mult],
    ast.MatMult: [ast.Mult],
    ast.Eq: [ast.NotEq, ast.GtE],
    ast.NotEq: [ast.Eq],
    ast.Gt: [ast.GtE, ast.Lt],
}
# A name may be replaced by any other name in its group.
SIMILAR_NAMES = [
    ("maximum", "minimum", "add"),
    ("max", "min", "mean", "sum", "prod"),
    ("all", "any"),
    ("cumprod", "cumsum"),
    ("log", "log2", "log1p"),
    ("standard_normal", "random"),
    ("zeros", "ones"),
    ("argsort", "sort"),
    ("UNSEEN", "CLICK", "NO_CLICK"),
    ("clicks", "examined"),
    ("n_items", "n_slots"),
    ("d", "k"),
    ("m", "r"),
]
# These names don't hold numbers, so they are never mutated.
NOT_NUMBERS = {"np", "math", "self", "rng", "Feedback"}


def model_answers():
    """Yield each exercise's name, all its lab's definitions, its own, and the solutions' lines."""
    for path in sorted(ROOT.glob("examples/labs/source/*.py")):
        text = path.read_text(encoding="utf-8")
        lines = set()
        for solution in re.finditer(r"BEGIN SOLUTION.*?END SOLUTION", text, re.DOTALL):
            first = text.count("\n", 0, solution.start()) + 1
            last = text.count("\n", 0, solution.end()) + 1
            lines.update(range(first, last))
        tree = ast.parse(text)
        definitions = [n for n in tree.body if isinstance(n, ast.FunctionDef | ast.ClassDef)]
        for node in definitions:
            if lines & set(range(node.lineno, node.end_lineno)):
                yield node.name, definitions, node, lines


def mutants(definition, lines):
    """Yield a description and the source of each mutant that changes one of the given lines."""
    seen = {ast.unparse(definition)}
    for parent in list(ast.walk(definition)):
        for field, value in ast.iter_fields(parent):
            children = enumerate(value) if isinstance(value, list) else [(None, value)]
            for index, node in children:
                if getattr(node, "lineno", None) not in lines:
                    continue
                for change in _changes(node, is_called=field == "func"):
                    _set_child(parent, field, index, change)
                    source = ast.unparse(ast.fix_missing_locations(definition))
                    _set_child(parent, field, index, node)
                    if source not in seen:
                        seen.add(source)
                        yield f"{ast.unparse(node)} -> {ast.unparse(change)}", source


def _set_child(parent, field, index, node):
    if index is None:
        setattr(parent, field, node)
    else:
        getattr(parent, field)[index] = node


def _copy_with(node, **fields):
    changed = copy.copy(node)
    vars(changed).update(fields)
    return changed


def _plus(node, amount):
    return ast.BinOp(node, ast.Add(), ast.Constant(amount))


def _similar_names(name):
    return [other for group in SIMILAR_NAMES if name in group for other in group if other != name]


def _changes(node, is_called):
    """Yield the nodes that may replace this one. `is_called` is true for the `f` in `f(x)`."""
    match node:
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value) | float(value)):
            yield from (ast.Constant(value + step) for step in (1, -1))
        case ast.BinOp(left=left, op=op, right=right):
            yield from (_copy_with(node, op=other()) for other in OPERATORS[type(op)])
            yield from (left, right)
        case ast.Compare(ops=[op]):
            yield from (_copy_with(node, ops=[other()]) for other in OPERATORS[type(op)])
        case ast.UnaryOp(operand=operand) | ast.Subscript(value=operand, ctx=ast.Load()):
            yield operand
        case ast.Attribute(value=value, attr="T"):
            yield value
        case ast.AugAssign(target=target, value=value):
            yield from (ast.Pass(), _copy_with(ast.Assign([target], value), lineno=node.lineno))
        case ast.Break():
            yield ast.Pass()
        case ast.Tuple(elts=[first, second]):
            yield _copy_with(node, elts=[second, first])
        case ast.Call(args=[only]):
            yield from (only, ast.Attribute(node, "T"))
        case ast.Call(args=[first, second, *rest]):
            yield from (first, _plus(first, 1), _copy_with(node, args=[second, first, *rest]))
        case ast.Attribute(value=owner, attr=name):
            yield from (_copy_with(node, attr=other) for other in _similar_names(name))
            is_number = ast.unparse(owner) == "self" and not is_called and name not in NOT_NUMBERS
            if is_number and isinstance(node.ctx, ast.Load):
                yield from (_plus(node, step) for step in (1, -1))
        case ast.Name(id=name, ctx=ast.Load()) if not is_called and name not in NOT_NUMBERS:
            yield from (_copy_with(node, id=other) for other in _similar_names(name))
            yield from (_plus(node, step) for step in (1, -1))
