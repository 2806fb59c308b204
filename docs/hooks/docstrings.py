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
