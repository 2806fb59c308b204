"""The container of everything that `save` writes: a NumPy .npz file with a JSON header, and no pickle.

The member `header` holds {"format": "tcpr", "kind", "version", "written_by", "content"} as UTF-8 bytes.
In `content`, a value that JSON lacks is {"$": type, "value": ...}, and an array names another member.
"""

import datetime
import json
import math
import os
import uuid
import zipfile
from collections.abc import Callable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.imported import is_instance
from tcpr_plugins.base.version import __version__
from tcpr_plugins.io.atomic import atomic_path
from tcpr_plugins.io.limits import check_size
from tcpr_plugins.io.saved.pandas_index import index_from_parts, index_parts

# Subclasses come before their bases.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, repr, float),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "datetime": (datetime.datetime, lambda time: time.isoformat(), datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "decimal": (Decimal, str, Decimal),
}


def write_archive(path: str | os.PathLike[str], kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Store `content`: JSON values, tuples, arrays, pandas indexes and the usual types of id."""
    arrays: dict[str, Any] = {}
    header = {"format": "tcpr", "kind": kind, "version": version, "written_by": __version__}
    text = json.dumps({**header, "content": _encode(content, arrays)}, allow_nan=False)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(path: str | os.PathLike[str], newest: Mapping[str, int]) -> tuple[str, int, dict[str, Any]]:
    """Return a file's kind, version and content. `newest` maps the kinds that can be read to versions."""
    name = os.fspath(path)
    try:
        with Path(path).expanduser().open("rb") as file, zipfile.ZipFile(file) as members:
            array = _array_reader(members, name, os.fstat(file.fileno()).st_size)
            header = json.loads(array("header").tobytes(), parse_float=_finite, parse_constant=_finite)
            kind, version = header["kind"], header["version"]
            if version > newest.get(kind, 0):
                raise InputError(
                    f"{name!r} holds {kind} in format version {version}, from tcpr-plugins "
                    f"{header['written_by']}, which is newer than this release reads. Upgrade tcpr-plugins."
                )
            return kind, version, _decode(header["content"], array)
    except (InputError, MemoryError):
        raise
    except OSError as error:
        raise InputError(f"Cannot read {name!r}: {error.strerror or error}.") from error
    except Exception as error:  # zipfile, NumPy, json and pandas each have their own ways to complain.
        raise damaged(path, error) from error


def _finite(number: str) -> float:
    """Read a bare number of the header. We write the others with a tag, and a count cannot be one."""
    if not math.isfinite(value := float(number)):
        raise ValueError(f"the header has the number {number[:20]}")
    return value


def _array_reader(members: zipfile.ZipFile, name: str, stored: int) -> Callable[[str], Any]:
    """Return a function that reads one member, having checked what it declares: NumPy allocates on trust."""
    total = 0

    def array(member: str) -> Any:
        nonlocal total
        entry = members.getinfo(f"{member}.npy")
        with members.open(entry) as stream:
            major, _ = npy.read_magic(stream)
            read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
            shape, _, dtype = read_header(stream)
            declared = math.prod(length or 1 for length in shape) * max(dtype.itemsize, 1)
            # An empty array holds nothing to set its other lengths against, so only the limit applies to it.
            if all(shape) and dtype.itemsize and stream.tell() + declared != entry.file_size:
                raise ValueError(f"{member} declares the shape {shape}, but has {entry.file_size:,} bytes")
            total += declared
            check_size(repr(name), total, stored)
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)

    return array


def damaged(path: str | os.PathLike[str], cause: Exception) -> InputError:
    """Build the error for a file that `save` did not write, or not as it now stands."""
    return InputError(
        f"{os.fspath(path)!r} is not a saved tcpr result, or is damaged ({type(cause).__name__}: {cause}). "
        "Pass a file written by save()."
    )


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"$": "scalar", "value": _encode(np.asarray(value), arrays)}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, Mapping):
        return {key: _encode(item, arrays) for key, item in value.items()}
    tag, plain = _tagged(value, arrays)
    return {"$": tag, "value": plain}


def _tagged(value: Any, arrays: dict[str, Any]) -> tuple[str, Any]:
    if isinstance(value, tuple | frozenset):
        return "tuple" if isinstance(value, tuple) else "frozenset", _encode(list(value), arrays)
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return "objects", _encode(value.tolist(), arrays)
        member = f"array{len(arrays)}"
        arrays[member] = value
        return "array", member
    if is_instance(value, "pandas", "Index"):
        return "index", _encode(index_parts(value), arrays)
    if is_instance(value, "pandas", "Timestamp") and value.nanosecond:  # Which a datetime would drop.
        return "timestamp", value.isoformat()
    for tag, (kind, to_text, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return tag, to_text(value)
    raise InputError(
        f"Cannot save {value!r}: a {type(value).__name__} is not plain data. Use numbers, strings, dates or "
        "tuples of them for the index and for query ids. Nothing was written."
    )


def _decode(value: Any, array: Callable[[str], Any]) -> Any:
    if isinstance(value, list):
        return [_decode(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    if "$" not in value:
        return {key: _decode(item, array) for key, item in value.items()}
    builders: dict[str, Callable[[Any], Any]] = {
        "array": array,
        "scalar": lambda held: held[()],
        "objects": lambda items: np.fromiter(items, object, len(items)),
        "tuple": tuple,
        "frozenset": frozenset,
        "index": index_from_parts,
        "timestamp": _timestamp,
    }
    build = builders.get(value["$"]) or _AS_TEXT[value["$"]][2]
    return build(_decode(value["value"], array))


def _timestamp(text: str) -> Any:
    import pandas as pd

    return pd.Timestamp(text)
