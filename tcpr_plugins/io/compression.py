"""Undoing gzip, bzip2, xz, zstd and a zip of one file, within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.limits import LONGEST_LINE, check_size, too_long

ZIP = b"PK\x03\x04"
PARQUET = b"PAR1"
SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
# zipfile raises RuntimeError for a password or a method that it lacks.
DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_STEP = 2**22


def expanded(stored: bytes | Path, source: str, *, lines: bool = False) -> bytes:
    """Return the content of a file, or of its bytes, decompressed if it is compressed.

    With `lines`, text whose line is too long is refused before the rest of it is expanded.
    """
    with opened(stored, source) as (stream, compressed):
        if not compressed:
            return stored if isinstance(stored, bytes) else stream.read()
        stored_size = len(stored) if isinstance(stored, bytes) else stored.stat().st_size
        content, unbroken, is_text = io.BytesIO(), 0, lines
        while piece := stream.read(_STEP):
            is_text &= content.tell() > 0 or not piece.startswith((ZIP, PARQUET))
            check_size(source, content.tell() + len(piece), stored_size)
            content.write(piece)
            unbroken = 0 if b"\n" in piece or b"\r" in piece else unbroken + len(piece)
            if is_text and unbroken > 4 * LONGEST_LINE:  # UTF-32 takes four bytes for a letter.
                raise too_long(source)
        return content.getvalue()


@contextmanager
def opened(stored: bytes | Path, source: str) -> Iterator[tuple[IO[bytes], bool]]:
    """Yield a stream of the content, and whether it was compressed. The content tells, not the name."""
    with ExitStack() as stack:
        raw = io.BytesIO(stored) if isinstance(stored, bytes) else stack.enter_context(stored.open("rb"))
        start = raw.read(10)
        raw.seek(0)
        unpack = next((unpack for magic, unpack in _FORMATS.items() if re.match(magic, start)), None)
        try:
            stream = unpack(raw) if unpack else None
            if stream is None:
                raw.seek(0)
                yield raw, False
            else:
                yield stack.enter_context(stream), True
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(
                f"{source} is truncated or damaged, perhaps by an incomplete copy ({error}). Copy or "
                "compress it again."
            ) from error


def is_hidden(name: str) -> bool:
    """Tell the files that tools leave beside data, such as _SUCCESS and .DS_Store."""
    return name.startswith((".", "_"))


def _zstd(raw: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(raw, "zstd")


def _only_member(raw: IO[bytes]) -> IO[bytes] | None:
    """Open a zip's one file. A workbook or a checkpoint is a zip of several, and stays as it is."""
    try:
        members = zipfile.ZipFile(raw)
    except zipfile.BadZipFile:
        return None
    files = [member for member in members.infolist() if not member.is_dir()]
    if len(files) > 1:
        files = [file for file in files if not is_hidden(PurePosixPath(file.filename).name)]
    return members.open(files[0]) if len(files) == 1 else None


_FORMATS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _zstd,
    ZIP: _only_member,
}
