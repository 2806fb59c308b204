"""Which names a function reads, and which it writes so that they outlast the call."""

import dis
import inspect
import types
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

_LOADS = (
    "LOAD_ATTR",
    "LOAD_METHOD",
    "LOAD_SUPER_ATTR",
    "LOAD_GLOBAL",
    "LOAD_NAME",
    "LOAD_DEREF",
    "IMPORT_FROM",
)
_STORES = ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF")
# Methods of containers. The first two give nothing back, so a list that is only grown decides no score.
_RECORDING = ("append", "extend")
_CHANGING = ("update", "setdefault", "pop", "popleft", "insert", "remove", "clear")


@dataclass
class Names:
    """The attributes, globals and enclosing variables in some code, whichever object they belong to.

    Attributes:
        read: Those whose values are used. A counter that is only raised is not among them.
        written: Those that are set or changed.
        variables: The globals among those read.
        imports: The modules that it imports.
    """

    read: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    variables: list[str] = field(default_factory=list)
    imports: list[str] = field(default_factory=list)


def names_in(function: types.FunctionType) -> Names:
    """Return the names in a function, those of its comprehensions and inner functions included."""
    names, outer = Names(), function.__code__.co_freevars
    for code in _code_objects(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        lasting = [step for step in steps if "DEREF" not in step.opname or step.argval in outer]
        stores = {(step.argval, step.positions) for step in lasting if step.opname in _STORES}
        item_stores = {_start(step) for step in steps if step.opname in ("STORE_SUBSCR", "STORE_SLICE")}
        following = {step.offset: after for step, after in pairwise(steps)}
        names.written.update(name for name, _ in stores)
        names.imports += [step.argval for step in steps if step.opname == "IMPORT_NAME"]
        names.read.update(text for text in code.co_consts if isinstance(text, str))  # For hasattr.
        for step in (step for step in lasting if step.opname in _LOADS):
            name, after = step.argval, following[step.offset]
            method = after.argval
            if name == "hparams":
                names.read.add(f"hparams.{method if after.opname in ('LOAD_ATTR', 'LOAD_METHOD') else ''}")
            if method in (*_RECORDING, *_CHANGING) or _start(step) in item_stores:
                names.written.add(name)
            # `self.calls += 1` loads and stores at one place in the source.
            if method not in _RECORDING and (name, step.positions) not in stores:
                names.read.add(name)
                names.variables += [name] if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") else []
    return names


def _start(step: dis.Instruction) -> tuple[int | None, int | None] | None:
    return step.positions and (step.positions.lineno, step.positions.col_offset)


def _code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _code_objects(constant)
