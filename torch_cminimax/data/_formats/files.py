"""From a path to plain content: open, decompress, pick a member of an archive, decode."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from torch_cminimax.data._errors import DataError, listing, quoted, suggestion
from torch_cminimax.data._layout import Layout

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_MAX_NESTING = 4
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b]")


@dataclass
class File:
    """Content on its way to a reader, with the notes that the user should see about it."""

    source: str
    content: bytes
    notes: list[str] = field(default_factory=list)
    # The training file's columns, if this is a later file.
    earlier: Layout | None = None

    def binary_format(self) -> str | None:
        """The format that the first bytes announce. Workbooks and ``.npz`` files are zip archives."""
        if self.content.startswith(b"PAR1\x15"):
            return "parquet"
        if self.content.startswith(b"PK\x03\x04"):
            names = zipfile.ZipFile(io.BytesIO(self.content)).namelist()
            if "xl/workbook.xml" in names:
                return "excel"
            return "npz" if all(name.endswith(".npy") for name in names) else "zip"
        return None

    def text(self, charset: str | None) -> str:
        """The content decoded, with every line ending as a newline."""
        if self.content.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(f"{self.source} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        charset = charset or self._guess_charset()
        try:
            text = self.content.decode(charset)
        except LookupError:
            raise DataError(f"--charset {quoted(charset)} is not a known character set.") from None
        except UnicodeDecodeError as error:
            line = self.content.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"{self.source}, line {line}: binary data, or not {charset}. If it is text, give --charset."
            ) from None
        text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
        if control := _CONTROL.search(text):
            line = text.count("\n", 0, control.start()) + 1
            raise DataError(
                f"{self.source}, line {line}: binary data ({quoted(control[0])}), not text. "
                "The formats read are delimited text, LIBSVM, ARFF, JSON Lines, .npz, Parquet and .xlsx."
            )
        if not text or text.isspace():
            raise DataError(f"{self.source} is empty.")
        return text

    def _guess_charset(self) -> str:
        for charset, marks in _BYTE_ORDER_MARKS.items():
            if self.content.startswith(marks):
                return charset
        head = self.content[:1000]
        for charset, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            if high_bytes.count(0) > 0.8 * len(high_bytes):
                return charset
        # Accents in valid UTF-8 show that any other bytes are damage, which decoding then reports.
        if self.content.isascii() or not self.content.decode("utf-8", errors="ignore").isascii():
            return "utf-8"
        self.notes.append("not UTF-8, so read as Windows-1252 (see --charset)")
        return "windows-1252"


def load(path: Path, member: str | None = None, preferred: Collection[str] = ()) -> File:
    """Read and unpack a file. Of an archive, take ``member``, else its only file, else a ``preferred`` one."""
    try:
        file = File(str(path), path.read_bytes())
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    try:
        file.content = _decompress(file.content)
        if file.binary_format() == "zip":
            return _pick(file.source, dict(_members(file.content)), member, preferred)
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"{path} cannot be unpacked; it may be damaged or cut off ({error}).") from None
    if member is not None:
        raise DataError(f"--member does not apply to {path}, which is not a zip archive.")
    return file


def _decompress(content: bytes) -> bytes:
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, content):
            return decompress(content)
    return content


def _members(content: bytes, prefix: str = "", depth: int = 1) -> Iterator[tuple[str, zipfile.Path]]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    for name in archive.namelist():
        if name.endswith("/") or PurePosixPath(name).name.startswith("."):
            continue
        if name.lower().endswith(".zip") and depth < _MAX_NESTING:
            yield from _members(archive.read(name), f"{prefix}{name}/", depth + 1)
        else:
            yield prefix + name, zipfile.Path(archive, name)


def _pick(
    source: str, members: dict[str, zipfile.Path], member: str | None, preferred: Collection[str]
) -> File:
    if member is not None:
        names = [member] if member in members else [name for name in members if name.endswith(f"/{member}")]
        if not names:
            raise DataError(f"{source} holds no {quoted(member)} for --member. {suggestion(member, members)}")
    else:
        names = [name for name, path in members.items() if path.name in preferred] or list(members)
    if not names:
        raise DataError(f"{source} is empty.")
    if len(names) > 1:
        raise DataError(f"{source} holds several files: {listing(names)}. Choose one with --member.")
    file = File(f"{source}/{names[0]}", _decompress(members[names[0]].read_bytes()))
    if member is None and len(members) > 1:
        file.notes.append(f"one of the archive's {len(members)} files (see --member)")
    return file
