"""Read everything that decides a module's scores as plain data, or find that something cannot be read.

Only what is known to be harmless is passed over. Any other object, such as a file, a database or a model of
another library, means that there is no fingerprint. What is read with `former` must never change: the
caches of release 0.2.0 hold its digest.
"""

import builtins
import collections
import dataclasses
import dis
import enum
import functools
import inspect
import types
from argparse import Namespace
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import nn

import tcpr_plugins as tcpr
from tcpr_lightning.state import package_of

_TRAINING = {"lightning", "pytorch_lightning", "tcpr_lightning"}
# Packages whose code is known by its name, and reads nothing but its arguments.
_LIBRARIES = {
    *("torch", "numpy", "einops", "transformers", *_TRAINING),
    *("math", "builtins", "operator", "_operator", "functools", "itertools", "typing", "collections", "abc"),
}
# Packages whose mappings hold settings, and give them back as they are.
_SETTINGS = {"omegaconf", "ml_collections", "easydict", "addict", "box", "munch", "yacs", "frozendict"}
# Names by which code reads what is outside it, or reaches a method without naming it.
_OPENINGS = {
    *("open", "input", "exec", "globals", "vars", "__import__", "load", "loadtxt", "fromfile", "memmap"),
    *("trainer", "current_epoch", "global_step", "getattr", "setattr", "__dict__", "attrgetter"),
    "__doc__",
}
# Where scoring enters a module.
_ENTRIES = (
    *("forward", "__call__", "__getattr__", "train", "eval", "predict_step"),
    *("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"),
    *("__getitem__", "__len__", "__iter__", "__getattribute__", "_call_impl"),
)
_OUR_METRIC = ("tcpr_lightning.metric", "RankIntervalMetric")
_HOOKS = ("_forward_pre_hooks", "_forward_hooks")
_TORCH_ATTRIBUTES = {*vars(nn.Module()), "_compiled_call_impl", "name_or_path"}
_PROVENANCE = {"_name_or_path", "transformers_version", "_commit_hash"}
# What transformers notes on a model and its configuration, as it saves, loads or calls the model.
_BOOKKEEPING = {
    *("architectures", "dtype", "torch_dtype", "_from_model_config", "_attn_implementation_autoset"),
    *("_kernels_mode", "_use_kernels", "_weight_conversions", "_output_capturing_hooks_installed"),
}
_TUPLE_FIELD = type(collections.namedtuple("Row", "field").field)  # type: ignore[attr-defined]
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


class _UnreadableError(Exception):
    """Something has a say in the scores, and what it does cannot be told from its content."""


def scoring_content(module: nn.Module, score_fn: Any, *, former: bool = False) -> Any | None:
    """Return the weights, the settings and the code that give the scores; or None if any cannot be read."""
    reader = _Reader(former)
    try:
        if any(getattr(nn.modules.module, f"_global{hooks}", None) for hooks in _HOOKS):
            raise _UnreadableError
        return [reader.read(module), reader.read(score_fn), reader.members()]
    except (_UnreadableError, RecursionError):
        return None


class _Reader:
    """Reads objects, and last those of their members that the code seen so far can name."""

    def __init__(self, former: bool) -> None:
        self._former = former
        self._seen: dict[int, tuple[int, Any]] = {}
        self._classes: list[type] = []
        self._names, self._written = set(_ENTRIES), set[str]()
        # The members of classes and modules, and whether a library's code may read any of them.
        self._members: list[tuple[Mapping[str, Any], bool]] = []

    def read(self, value: Any) -> Any:
        if type(value) in (str, bytes, int, float, bool, types.NoneType) or isinstance(value, np.generic):
            return value
        if type(value) in (torch.Tensor, nn.Parameter) and not value.is_meta:
            return value
        if isinstance(value, np.ndarray):
            return self.read(value.tolist()) if value.dtype.kind == "O" else value
        if isinstance(value, torch.device):
            return "device"
        if isinstance(
            value, torch.dtype | torch.qscheme | np.dtype | slice | range | complex | types.EllipsisType
        ):
            return repr(value)
        if isinstance(value, enum.Enum):
            if not self._former and (kind := type(value)) not in self._classes:
                self._classes.append(kind)
                own = (each for each in kind.__mro__ if package_of(each) not in {"enum", *_LIBRARIES})
                self._members += [(_code_of(each), False) for each in own]
            return [value.name, self.read(value.value)]
        if isinstance(value, list | tuple):
            return self._container(value, [self.read(member) for member in value])
        if isinstance(value, set | frozenset):
            return self._container(value, sorted(repr(self.read(member)) for member in value))
        if isinstance(value, Mapping):
            return self._container(value, [self.read(pair) for pair in value.items()])
        if id(value) in self._seen:
            return ["seen", self._seen[id(value)][0]]
        self._seen[id(value)] = len(self._seen), value  # Kept, so that its id is not used again.
        return self._object(value)

    def members(self) -> list[Any]:
        """Read the methods and attributes that scoring can reach, which leaves training out."""
        found: dict[tuple[int, str], Any] = {}
        # Named ones first, since only their code tells which of the others are mere records.
        while waiting := self._waiting(found, unnamed=False) or self._waiting(found, unnamed=True):
            for number, name in waiting:
                found[number, name] = self.read(self._members[number][0][name])
        if self._names & self._written:
            raise _UnreadableError  # It keeps state from call to call, so predicting would change this.
        return [[*key, content] for key, content in found.items()]

    def _waiting(self, found: Mapping[tuple[int, str], Any], *, unnamed: bool) -> list[tuple[int, str]]:
        return [
            (number, name)
            for number, (members, any_counts) in enumerate(self._members)
            for name in sorted(members)
            if (any_counts and name not in self._written if unnamed else name in self._names)
            and (number, name) not in found
        ]

    def _container(self, value: Any, items: list[Any]) -> list[Any]:
        """Add the methods and attributes of a class of the user's to its items."""
        if not self._former and isinstance(value, collections.defaultdict):
            items = [self.read(value.default_factory), items]
        if self._former or package_of(type(value)) in _LIBRARIES | _SETTINGS:
            return items
        self._members.append((getattr(value, "__dict__", {}), False))
        return [self._class(type(value)), getattr(value, "_fields", None), items]

    def _object(self, value: Any) -> Any:
        if isinstance(value, _TUPLE_FIELD):
            return "field"
        if isinstance(value, nn.Module):
            return self._module(value)
        if isinstance(value, types.ModuleType):
            return _library_name(value.__name__)
        if isinstance(value, type):
            return self._class(value, called=True)
        if isinstance(value, types.MethodType):
            return self.read([value.__func__, value.__self__])
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, staticmethod | classmethod | property):
            return self.read(value.fget if isinstance(value, property) else value.__func__)
        if isinstance(value, functools.partial):
            return self.read([value.func, value.args, value.keywords])
        if isinstance(value, np.ufunc) and "vectorized" not in value.__name__:
            return value.__name__
        if isinstance(value, types.BuiltinFunctionType | types.MethodDescriptorType):
            return self._builtin(value)
        if hasattr(value, "to_diff_dict") and package_of(type(value)) == "transformers":
            return self.read(self._configuration(value.to_dict()))
        holds_data = dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace | Namespace)
        if hasattr(value, "__dict__") and (holds_data or package_of(type(value)) == "torch"):
            kind = type(value).__name__ if type(value) in (Namespace, types.SimpleNamespace) else type(value)
            return [
                kind if isinstance(kind, str) else self._class(kind),
                self.read(sorted(vars(value).items())),
            ]
        raise _UnreadableError

    def _configuration(self, settings: Any) -> Any:
        if not isinstance(settings, dict):
            return settings
        if self._former:
            return {name: settings[name] for name in sorted(settings.keys() - _PROVENANCE)}
        names = sorted(settings.keys() - _PROVENANCE - _BOOKKEEPING, key=str)
        return {name: self._configuration(settings[name]) for name in names}

    def _module(self, module: nn.Module) -> Any:
        if hasattr(module, "_orig_mod"):  # Compiled, which changes no score.
            return self.read(module._orig_mod)
        if package_of(type(module)) == "torchmetrics" or tcpr.is_instance(module, *_OUR_METRIC):
            return "metric"  # It keeps running totals, and has no say in the scores.
        weights = tcpr.module_weights(_without_children(module))
        if weights is None or isinstance(module, torch.jit.ScriptModule):
            raise _UnreadableError
        # Old-style weight norm and pruning work `weight` out from `weight_v` or `weight_orig` at each call.
        derived = {name.rpartition("_")[0] for name in weights if name.endswith(("_v", "_orig"))}
        if isinstance(module, nn.RNNBase):
            derived |= {"_flat_weights", "_flat_weight_refs"}
        attributes = vars(module)
        names = attributes.keys() - _TORCH_ATTRIBUTES - derived
        hooks = [list(attributes[name].values()) for name in _HOOKS]
        if not self._former:
            names -= {name for name in _BOOKKEEPING if name.startswith("_")}
            hooks = [[hook for hook in kind if not _only_records(hook)] for kind in hooks]
        settings = {name: attributes[name] for name in names if not _is_packed(attributes[name], weights)}
        if "_hparams" in settings:
            settings["hparams"] = settings.pop("_hparams")
            if not self._former and isinstance(settings["hparams"], dict):
                settings |= _by_key(settings.pop("hparams"))
        self._members.append((settings, any(map(_is_layer, type(module).__mro__))))
        return [self._class(type(module)), weights, self.read([module.training, hooks, module._modules])]

    def _class(self, kind: type, *, called: bool = False) -> Any:
        names, patched = [], []
        for each in kind.__mro__:
            if package_of(each) in _LIBRARIES:
                names.append(f"{each.__module__}.{each.__qualname__}")
                patches = [member for name, member in vars(each).items() if name in _ENTRIES]
                patched += [self.read(patch) for patch in patches if _is_users_function(patch)]
                if _is_layer(each):  # Its code may call any method that it has, and so the user's override.
                    self._names.update(
                        name for name, member in vars(each).items() if _is_method(name, member)
                    )
            elif each not in self._classes:
                self._classes.append(each)
                self._members.append((vars(each), False))
        if called and not issubclass(kind, nn.Module) and inspect.isfunction(kind.__init__):
            patched.append(self.read(kind.__init__))
        # The first library class stands for its bases, which come and go with the library's versions.
        return [
            names[:1],
            patched,
            [self._classes.index(each) for each in kind.__mro__ if each in self._classes],
        ]

    def _builtin(self, function: Any) -> Any:
        owner = getattr(function, "__self__", None)
        if function.__name__ in _OPENINGS or function is builtins.eval:
            raise _UnreadableError
        if owner is not None and not isinstance(owner, types.ModuleType | type):
            return [function.__name__, self.read(owner)]
        return [_library_name(package_of(getattr(function, "__objclass__", function))), function.__name__]

    def _function(self, function: types.FunctionType) -> Any:
        try:
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError as error:  # One of its variables is not assigned yet.
            raise _UnreadableError from error
        if not _is_users_function(function):
            return [function.__qualname__, self.read(cells)]  # A decorator's cells hold the user's function.
        names = names_in(function)
        if names.read & _OPENINGS - {"input"}:  # Often a layer's name. `_builtin` sees the function.
            raise _UnreadableError
        self._names |= names.read
        if function.__name__ not in ("train", "eval", "__init__"):  # What these set is the same every time.
            self._written |= names.written
        named = [function.__globals__.get(name, vars(builtins).get(name)) for name in names.variables]
        named += map(_library_name, names.imports)
        enclosing = zip(function.__code__.co_freevars, cells, strict=True)
        cells = [value for name, value in enclosing if name in names.read or name not in names.written]
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [self._code(function.__code__), self.read([named, cells, defaults, vars(function)])]

    def _code(self, code: types.CodeType) -> Any:
        constants = [self._code(each) if inspect.iscode(each) else self.read(each) for each in code.co_consts]
        if self._former:
            return [code.co_code, code.co_names, code.co_varnames[: code.co_argcount], constants]
        # Each constant in the place where it is used, so that a docstring neither counts nor shifts them.
        steps = [
            [step.opname, constants[step.arg or 0] if step.opcode in dis.hasconst else step.arg]
            for step in dis.get_instructions(code)
        ]
        return [steps, code.co_names, code.co_varnames[: code.co_argcount]]


def _library_name(name: str) -> str:
    if name.partition(".")[0] not in _LIBRARIES:
        raise _UnreadableError
    return name


def _is_users_function(value: Any) -> bool:
    # By its globals, since a decorator copies its `__module__` from the function that it wraps.
    home = str(value.__globals__.get("__name__")) if inspect.isfunction(value) else "builtins"
    return home.partition(".")[0] not in _LIBRARIES


def _code_of(kind: type) -> dict[str, Any]:
    """Return the methods and properties that a class defines in Python."""
    code = (types.FunctionType, property, staticmethod, classmethod)
    return {name: member for name, member in vars(kind).items() if isinstance(member, code)}


def _by_key(hparams: dict[Any, Any]) -> dict[str, Any]:
    """Name Lightning's hyperparameters as `names_in` does. Any use but `hparams.key` reads them all."""
    keys = {f"hparams.{key}": value for key, value in hparams.items()}
    return keys | {f"hparams.{method}": hparams for method in ("", *dir(hparams.__class__))}


def _only_records(hook: Any) -> bool:
    """Tell the hook that transformers leaves on a model once it has been asked for hidden states."""
    return package_of(hook) == "transformers" and getattr(hook, "__name__", "") == "output_capturing_hook"


def _is_packed(value: Any, weights: Mapping[str, Any]) -> bool:
    """Quantised weights, which are among the module's own."""
    return isinstance(value, torch.ScriptObject) and bool(weights)


def _is_layer(kind: type) -> bool:
    """Tell whether a class brings a library's own scoring code, which is not read."""
    return package_of(kind) in _LIBRARIES - _TRAINING and nn.Module in kind.__mro__[1:]


def _is_method(name: str, member: Any) -> bool:
    return callable(member) and not name.startswith("__")


def _without_children(module: nn.Module) -> nn.Module:
    """Return the module for its own weights alone. Torch's quantised layers save theirs through a child."""
    if "quantized" in type(module).__module__:
        return module
    bare = nn.Module()
    vars(bare).update(_parameters=module._parameters, _buffers=module._buffers)
    return bare


@dataclasses.dataclass
class Names:
    """The attributes, globals and enclosing variables in some code, whichever object they belong to.

    Attributes:
        read: Those whose values are used. A counter that is only raised is not among them.
        written: Those that are set or changed.
        variables: The globals among those read.
        imports: The modules that it imports.
    """

    read: set[str] = dataclasses.field(default_factory=set)
    written: set[str] = dataclasses.field(default_factory=set)
    variables: list[str] = dataclasses.field(default_factory=list)
    imports: list[str] = dataclasses.field(default_factory=list)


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
