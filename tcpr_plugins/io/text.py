"""From a file as it was saved to UTF-8 text: compression, byte-order marks, code pages and line ends."""

import codecs
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.io.compression import expanded
from tcpr_plugins.io.limits import check_lines

STANDARD_STREAM = Path("-")
# All but the tab and the line feed, and with the marks that reverse the direction of text.
CONTROL_CHARACTERS = "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has an accent here and there. Other code pages give long runs of high bytes, and a file
# that is partly UTF-8 has that encoding's byte pairs.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5][\x80-\xbf]|\xe2\x80")


def display_name(path: Path) -> str:
    """Name an input in messages."""
    return "standard input" if path == STANDARD_STREAM else str(path)


def read_text(path: Path, encoding: str | None = None) -> bytes:
    """Return a text file as UTF-8, however it is compressed and encoded, if it is within the limits."""
    return as_utf8(read_bytes(path), display_name(path), encoding)


def read_bytes(path: Path, *, lines: bool = True) -> bytes:
    """Return the content of a file, or of standard input for "-", decompressed if it is compressed."""
    try:
        content = sys.stdin.buffer.read() if path == STANDARD_STREAM else path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    return expanded(content, display_name(path), lines=lines)


def as_utf8(
    content: bytes, name: str, encoding: str | None = None, *, borrowed: bool = False, lines: bool = True
) -> bytes:
    """Return text as UTF-8 with no byte-order mark, in which every line ends with LF or CRLF.

    A `borrowed` encoding was named for another file, and applies only if this one is not UTF-8. With
    `lines`, a line that is too long is refused.
    """
    if content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:257]:
        raise InputError(f"{name} is a tar archive. Unpack it, and name the file or the folder.")
    if borrowed and encoding is not None:
        with suppress(UnicodeDecodeError):
            content.decode()
            encoding = None
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content)
    if encoding is not None:
        content = _decoded(content, name, encoding).removeprefix("\ufeff").encode(errors="replace")
    elif content.count(b"\0", 0, 1024) > 8 and re.search(rb"[\x01-\x08]", content[:1024]):
        raise InputError(f"{name} is a binary file of a kind that tcpr does not read. Check the path.")
    elif not content.isascii():
        content = _from_unmarked(content, name)
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        content = _without_bare_returns(content)
    if lines:
        check_lines(name, content)
    return content


def line_blocks(text: bytes, size: int = 2**23) -> Iterator[tuple[int, bytes]]:
    """Yield blocks of whole lines, each after its first line's number, so as to split one at a time."""
    start, line = 0, 1
    while start < len(text):
        end = text.find(b"\n", start + size) + 1 or len(text)
        yield line, text[start:end]
        start, line = end, line + text.count(b"\n", start, end)


def printable(text: str) -> str:
    """Spell out the characters by which a file's text could command a terminal."""
    return re.sub(CONTROL_CHARACTERS, lambda found: repr(found[0])[1:-1], text)


def _without_bare_returns(content: bytes) -> bytes:
    """Make each CR a line end. Where the first line ends with LF alone, one in a quoted cell is just text."""
    if b'"' in content and 0 <= content.find(b"\n") < content.find(b"\r"):
        return re.sub(rb'(?<![^\n,;\t])("(?:[^"]++|"")*+")|\r\n?', lambda found: found[1] or b"\n", content)
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _unmarked_utf16(content: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that goes with each Latin letter."""
    even, odd = content[0:200:2], content[1:200:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) and 0 not in low:
            return encoding
    return None


def _decoded(content: bytes, name: str, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError as error:
        raise InputError(f"--encoding: {encoding!r} is unknown. Try utf-8, cp1251, gbk or cp932.") from error
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{name}, line {line}: the text is not valid {encoding} ({error.reason}). Save it again as UTF-8."
        ) from error


def _from_unmarked(content: bytes, name: str) -> bytes:
    try:
        content.decode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if _NOT_WESTERN.search(content) or not content[: error.start].isascii():
            raise InputError(
                f"{name}, line {line}: the text is not UTF-8, and does not read as Windows-1252 either. "
                "Name its encoding with --encoding (such as cp1251, gbk or cp932), or save it as UTF-8."
            ) from error
        text = (
            f"{name} is not UTF-8 (line {line}), so it was read as Windows-1252. If that is wrong, pass "
            "--encoding."
        )
        warn(text, "guessed_encoding", line=line)
        return content.decode("cp1252").encode()
    return content
