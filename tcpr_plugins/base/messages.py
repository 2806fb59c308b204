"""Messages that code can tell apart, and option names as the caller types them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self, SupportsInt

_on_command_line = ContextVar("on_command_line", default=False)


class Message(str):
    """The text of a warning or a note. Its wording may change between releases, but not its code or fields.

    Attributes:
        code: The kind of message, such as "too_few_items". Empty if a plugin gave none.
        fields: The values that the text reports, by name.

    >>> message = tcpr.Message("Only 3 rows have a label.", "few_labels", rows=3)
    >>> message, message.code, message.fields
    ('Only 3 rows have a label.', 'few_labels', {'rows': 3})
    """

    code: str
    fields: dict[str, Any]

    def __new__(cls, text: str, /, code: str = "", **fields: Any) -> Self:
        self = super().__new__(cls, text)
        self.code = code or (text.code if isinstance(text, Message) else "")
        self.fields = (text.fields if isinstance(text, Message) else {}) | fields
        return self

    def reworded(self, text: str) -> "Message":
        """Return the same code and fields with another text."""
        return Message(text, self.code, **self.fields)


def counted(count: SupportsInt, noun: str, plural: str = "") -> str:
    """Write a number with its noun, as in "1 row" and "2,000 rows"."""
    return f"1 {noun}" if int(count) == 1 else f"{int(count):,} {plural or noun + 's'}"


def worded(python: str, command_line: str) -> str:
    """Choose the words for whoever is calling."""
    return command_line if _on_command_line.get() else python


def option(name: str, value: object = ...) -> str:
    """Write an option as the caller would type it: `top_k=10`, or `--top-k 10`."""
    flag = f"--{name.replace('_', '-')}"
    if value is ...:
        return worded(name, flag)
    return worded(f"{name}={value!r}", flag if value is True else f"{flag} {value}")


@contextmanager
def for_command_line() -> Iterator[None]:
    """Have the messages that are made in this block name flags."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)
