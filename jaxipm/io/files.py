"""Between files and lines of text: compression, encodings, size limits and safe replacement."""

import bz2
import codecs
import gzip
import io
import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from jaxipm.io.errors import LineError

# Real lines hold three names and two numbers. The cap keeps a file without line ends out of memory.
MAX_LINE_LENGTH = 2**20
# Large enough to hide the cost of a Python loop, small enough to stay in cache.
_CHUNK_BYTES = 2**16
# zlib's own default: level 9 is several times slower for a few percent.
_GZIP_LEVEL = 6

_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"\xfd7zXZ\x00": "xz", b"\x28\xb5\x2f\xfd": "Zstandard"}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


def open_text(file: IO[bytes], max_bytes: int) -> IO[str]:
    """The decompressed and decoded content of `file`, which can be read more than once.

    A first pass in constant memory checks the size and the checksum before anything is parsed.
    """
    if not file.seekable():
        file = io.BytesIO(b"".join(_chunks(file, max_bytes)))
    content = _decompressed(file)
    encoding = _encoding(_chunks(content, max_bytes))
    content.seek(0)
    # Escaping undecodable bytes keeps distinct names distinct.
    return io.TextIOWrapper(content, encoding, errors="backslashreplace")


def numbered_lines(text: IO[str]) -> Iterator[tuple[int, str]]:
    """The lines of `text` from its start, counted from 1."""
    text.seek(0)
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH + 1), ""), start=1):
        if len(line) > MAX_LINE_LENGTH:
            raise LineError(number, f"over {MAX_LINE_LENGTH} characters long; is this an MPS file?")
        yield number, line


def write_lines(lines: Iterable[str], path: Path) -> None:
    """Write UTF-8, compressed as the suffix says. After a failure `path` is as it was."""
    if path.exists() and not path.is_file():  # A pipe or a device must not be replaced.
        with open(path, "wb") as file:
            _write_compressed(lines, file, path.suffix)
        return
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            _write_compressed(lines, file, path.suffix)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _write_compressed(lines: Iterable[str], file: IO[bytes], suffix: str) -> None:
    stream: Any = file
    if suffix.lower() == ".gz":
        # With no name and no time in the header, equal problems give equal files.
        stream = gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)
    elif suffix.lower() == ".bz2":
        stream = bz2.BZ2File(file, "wb")
    with io.TextIOWrapper(stream, "utf-8", newline="\n") as text:
        text.writelines(f"{line}\n" for line in lines)


def _decompressed(file: IO[bytes]) -> Any:
    start = file.read(max(map(len, _OTHER_ARCHIVES)))
    file.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file, mode="rb")
    if start.startswith(b"BZh"):
        return bz2.BZ2File(file)
    for signature, kind in _OTHER_ARCHIVES.items():
        if start.startswith(signature):
            raise LineError(1, f"this is {kind} data; unpack it, or use gzip or bzip2")
    return file


def _chunks(stream: Any, max_bytes: int) -> Iterator[bytes]:
    size, line_number = 0, 1
    try:
        while chunk := stream.read1(_CHUNK_BYTES):
            if size + len(chunk) > max_bytes:
                raise LineError(
                    line_number + chunk.count(b"\n", 0, max_bytes - size),
                    f"the content is larger than max_bytes={max_bytes}; raise it to read this file",
                )
            size += len(chunk)
            line_number += chunk.count(b"\n")
            yield chunk
    except EOFError:
        raise LineError(line_number, "the compressed data ends early; it is truncated") from None
    except (OSError, zlib.error) as error:
        if getattr(error, "errno", None):  # The disk failed, not the data.
            raise
        raise LineError(line_number, f"the compressed data is damaged ({error})") from None


def _encoding(chunks: Iterator[bytes]) -> str:
    """Consume `chunks` and name their encoding: as marked, else UTF-8 if valid, else Latin-1."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    start, encoding = b"", "utf-8"
    for chunk in chunks:
        start = (start + chunk[:4])[:4]
        if encoding == "utf-8":
            try:
                decoder.decode(chunk)
            except UnicodeDecodeError:
                encoding = "latin-1"
    for marks, marked_encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return marked_encoding
    # MPS starts with an ASCII character, which unmarked UTF-16 pairs with a zero byte.
    if start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return encoding
