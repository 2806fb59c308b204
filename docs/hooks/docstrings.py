"""Give the API reference the docstrings that `help()` shows, which take their shared options on import."""

import inspect
import re
from typing import Any

import griffe

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class ImportedDocstrings(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None or not (obj.is_function or obj.is_class):
            return
        text = obj.docstring.value
        if "Args:" in text:
            text = inspect.getdoc(griffe.dynamic_import(obj.path)) or text
        obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", text)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """Take a `#:` comment above a name, such as a type alias, for its docstring."""
        if attr.docstring is None and attr.lineno and attr.lineno > 1:
            above = attr.module.lines[attr.lineno - 2]
            if above.startswith("#: "):
                attr.docstring = griffe.Docstring(above.removeprefix("#: "), parent=attr)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """Hide private fields. If one is required, only a call makes the class, so hide its constructor."""
        constructor = cls.members.get("__init__")
        if not isinstance(constructor, griffe.Function):
            return
        private = [parameter for parameter in constructor.parameters if parameter.name.startswith("_")]
        if any(parameter.required for parameter in private):
            cls.del_member("__init__")
        for parameter in private:
            del constructor.parameters[parameter.name]
