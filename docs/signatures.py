"""A griffe extension for the reference. It finds what reading the source alone does not show."""

import inspect
from pkgutil import resolve_name
from typing import Any

import griffe


class Signatures(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Methods and records become dataclasses only at run time, so their constructors are read
        from the classes themselves.
        """
        if "__init__" in cls.members or not isinstance(cls.parent, griffe.Module):
            return
        if cls.name not in _CONSTRUCTED and "Method" not in map(str, cls.bases):
            return
        parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
        for name, given in inspect.signature(resolve_name(cls.path)).parameters.items():
            default = None if given.default is given.empty else repr(given.default)
            kind = griffe.ParameterKind(given.kind.description)
            parameters.append(griffe.Parameter(name, kind=kind, default=default))
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """A comment that starts with `#:` describes the constant below it."""
        if attr.lineno and attr.lineno > 1:
            above = attr.module.lines[attr.lineno - 2].strip()
            if above.startswith("#: "):
                attr.docstring = griffe.Docstring(above.removeprefix("#: "), parent=attr)


#: Beside the methods, these are the classes that users construct.
_CONSTRUCTED = ("Iterate", "Tridiagonal", "VI")
