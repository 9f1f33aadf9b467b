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
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from torch_cminimax.data._errors import DataError, listing, quoted, suggestion
from torch_cminimax.data._layout import Layout

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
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
PASSAGE_SIZE = 2**21
PASSAGE_LINES = 400


@dataclass
class File:
    """Content on its way to a reader, with the notes that the user should see about it."""

    source: str
    # The path, or what a pipe gave, since that cannot be read twice.
    origin: Path | bytes
    # The way to the content through zip archives.
    members: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    # The training file's columns, if this is a later file.
    earlier: Layout | None = None

    # Whether the last of the ``passages`` lacks a line break at its end.
    ends_mid_line: bool = False

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, unpacked as it is read."""
        with ExitStack() as stack:
            try:
                stream: IO[bytes] = (
                    io.BytesIO(self.origin)
                    if isinstance(self.origin, bytes)
                    else stack.enter_context(self.origin.open("rb"))
                )
            except OSError as error:
                raise DataError(f"{self.source} cannot be read: {error.strerror}.") from None
            try:
                stream = stack.enter_context(_decompressed(stream))
                for name in self.members:
                    stream = stack.enter_context(zipfile.ZipFile(stream).open(name))
                    stream = stack.enter_context(_decompressed(stream))
                yield stream
            except DataError:
                raise
            except _DAMAGE as error:
                raise DataError(
                    f"{self.source} cannot be unpacked; it may be damaged or cut off ({error})."
                ) from None

    def content(self, size: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def archived(self) -> list[str]:
        """The names in this zip archive."""
        with self.open() as stream:
            return zipfile.ZipFile(stream).namelist()

    def binary_format(self) -> str | None:
        """The format that the first bytes announce. Workbooks and ``.npz`` files are zip archives."""
        if (start := self.content(5)) == b"PAR1\x15":
            return "parquet"
        if start.startswith(b"PK\x03\x04"):
            names = self.archived()
            if "xl/workbook.xml" in names:
                return "excel"
            return "npz" if all(name.endswith(".npy") for name in names) else "zip"
        return None

    def evident_charset(self) -> str | None:
        """The character set that the first bytes show."""
        head = self.content(1000)
        for charset, marks in _BYTE_ORDER_MARKS.items():
            if head.startswith(marks):
                return charset
        for charset, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            if high_bytes.count(0) > 0.8 * len(high_bytes):
                return charset
        return None

    def has_only_other_accents(self) -> bool:
        """Whether it goes beyond ASCII, and never in UTF-8. Beside UTF-8's accents, other bytes are damage."""
        is_ascii = True
        with self.open() as stream:
            while piece := stream.read(PASSAGE_SIZE) + stream.readline(PASSAGE_SIZE):
                is_ascii &= piece.isascii()
                if not piece.decode("utf-8", errors="ignore").isascii():
                    return False
        return not is_ascii

    def passages(self, charset: str) -> Iterator[str]:
        """The text in long runs of whole lines, with every line ending as a newline."""
        passage = ""
        line = 1
        for following in self._decoded(charset):
            lines, has_control = _scan(following)
            if has_control and (control := _CONTROL.search(following)):
                line += following.count("\n", 0, control.start())
                raise DataError(
                    f"{self.source}, line {line}: binary data ({quoted(control[0])}), not text. "
                    "The formats read are delimited text, LIBSVM, ARFF, JSON Lines, .npz, Parquet and .xlsx."
                )
            line += lines
            if passage and lines >= PASSAGE_LINES:
                yield passage
                passage = ""
            passage += following  # A short end joins the passage before, so that footnotes stay together.
        if line == 1 + passage.count("\n") and not passage.strip():
            raise DataError(f"{self.source} is empty.")
        self.ends_mid_line = not passage.endswith("\n")
        yield passage

    def _decoded(self, charset: str) -> Iterator[str]:
        with self.open() as stream:
            try:
                text = io.TextIOWrapper(stream, charset)
            except LookupError:
                raise DataError(f"--charset {quoted(charset)} is not a known character set.") from None
            try:
                with text:
                    while piece := text.read(PASSAGE_SIZE) + "".join(islice(text, PASSAGE_LINES)):
                        yield piece.replace("\ufeff", "").removesuffix("\x1a")
            except UnicodeError:
                line = self._undecodable_line(charset)
                raise DataError(
                    f"{self.source}, line {line}: binary data, or not {charset}. If it is text, give --charset."
                ) from None

    def _undecodable_line(self, charset: str) -> int:
        with self.open() as stream, io.TextIOWrapper(stream, charset, errors="replace") as text:
            return next((number for number, line in enumerate(text, start=1) if "\ufffd" in line), 1)


def _scan(text: str) -> tuple[int, bool]:
    """How many line breaks it has, and whether any other control character than a tab."""
    content = np.frombuffer(text.encode(), np.uint8)
    lines = int(np.count_nonzero(content == ord("\n")))
    return lines, bool(np.count_nonzero(content < ord(" ")) > lines + np.count_nonzero(content == ord("\t")))


def load(path: Path, member: str | None = None, preferred: Collection[str] = ()) -> File:
    """Find a file's content. Of an archive, take ``member``, else its only file, else a ``preferred`` one."""
    file = File(str(path), path.absolute())
    if not path.is_file():
        try:
            file.origin = path.read_bytes()
        except OSError as error:
            raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    if file.binary_format() == "zip":
        return _pick(file.source, {"/".join(one.members): one for one in _members(file)}, member, preferred)
    if member is not None:
        raise DataError(f"--member does not apply to {path}, which is not a zip archive.")
    return file


def _decompressed(stream: IO[bytes]) -> IO[bytes]:
    start = stream.read(10)
    stream.seek(0)
    return next(
        (unpack(stream) for magic, unpack in _DECOMPRESSORS.items() if re.match(magic, start)), stream
    )


def _members(archive: File) -> Iterator[File]:
    for name in archive.archived():
        if name.endswith("/") or PurePosixPath(name).name.startswith("."):
            continue
        member = replace(archive, source=f"{archive.source}/{name}", members=(*archive.members, name))
        if name.lower().endswith(".zip") and len(member.members) < _MAX_NESTING:
            yield from _members(member)
        else:
            yield member


def _pick(source: str, members: dict[str, File], member: str | None, preferred: Collection[str]) -> File:
    if member is not None:
        names = [member] if member in members else [name for name in members if name.endswith(f"/{member}")]
        if not names:
            raise DataError(f"{source} holds no {quoted(member)} for --member. {suggestion(member, members)}")
    else:
        names = [name for name in members if PurePosixPath(name).name in preferred] or list(members)
    if not names:
        raise DataError(f"{source} is empty.")
    if len(names) > 1:
        raise DataError(f"{source} holds several files: {listing(names)}. Choose one with --member.")
    file = members[names[0]]
    if member is None and len(members) > 1:
        file.notes.append(f"one of the archive's {len(members)} files (see --member)")
    return file
