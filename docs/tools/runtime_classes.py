"""A griffe extension that documents some agents by inspecting their classes at run time.

griffe only reads the source. There, `CascadeUCBV` and `TSIndependent` are functions, which
`score_agent` turns into classes. The classes in `from_plain.py` take their docstrings and
signatures from their parents.
"""

import inspect

import griffe


class RuntimeClasses(griffe.Extension):
    def on_package(self, *, pkg, **_):
        if pkg.name != "cascade_agents":
            return
        from cascade_agents import AGENTS

        for agent in AGENTS.values():
            in_source = pkg[agent.__name__]
            if not in_source.is_class or in_source.docstring is None:
                pkg.del_member(agent.__name__)
                pkg.set_member(agent.__name__, griffe_class(agent, pkg.docstring))


def griffe_class(agent, package_docstring):
    """Return griffe's model of an agent class. Its docstring is parsed like the package's."""
    parameters = [
        griffe.Parameter(
            parameter.name,
            annotation=None
            if parameter.annotation is parameter.empty
            else type_name(parameter.annotation),
            kind=griffe.ParameterKind[parameter.kind.name.lower()],
            default=None if parameter.default is parameter.empty else repr(parameter.default),
        )
        for parameter in inspect.signature(agent.__init__).parameters.values()
    ]
    model = griffe.Class(agent.__name__)
    model.docstring = griffe.Docstring(
        agent.__doc__,
        parent=model,
        parser=package_docstring.parser,
        parser_options=package_docstring.parser_options,
    )
    model.set_member(
        "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
    )
    return model


def type_name(annotation):
    name = inspect.formatannotation(annotation)
    # NumPy's `ArrayLike` expands to a long union of private types.
    return "ArrayLike | None" if "_SupportsArray" in name else name
