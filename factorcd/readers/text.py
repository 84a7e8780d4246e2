"""Text files as blocks of whole lines in UTF-8, whatever their encoding and line endings."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, NamedTuple

from ..errors import InputError, log
from . import limits
from .failures import excerpt
from .files import File
from .options import spell

BLOCK_BYTES = 2**21
PART_BYTES = 2**24
_HEAD_BYTES = 2**16
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_NAMES = {"ascii": "UTF-8", "utf-8-sig": "UTF-8", "cp1252": "Windows-1252"}


class Block(NamedTuple):
    data: bytes  # every line ends in a line feed
    before: int  # bytes of earlier blocks in its span


@dataclass(frozen=True)
class Span:
    """A text file, or a stretch of one that starts and ends between lines."""

    file: File
    encoding: str  # "ascii" where the file's start showed no other characters
    start: int = 0
    stop: int | None = None

    @property
    def encoding_name(self) -> str:
        return _NAMES.get(self.encoding, self.encoding.upper())

    def blocks(self, size: int = BLOCK_BYTES, skip: int = 0) -> Iterator[Block]:
        """Without the first `skip` lines."""
        before, noted = 0, False
        for data in self._whole_lines(size):
            if not data.isascii():
                data, western = self._checked(data, before)
                if western and not noted:
                    log.info("%s is not UTF-8 throughout; the rest is read as Windows-1252", self.file.name)
                    noted = True
            if b"\0" in data:
                line = data.count(b"\n", 0, data.index(0))
                raise InputError(
                    f"{self.place(before, line)} has a zero byte, so it is not text in this encoding. If it "
                    "is damaged, copy it again; else give format= or encoding=."
                )
            *dropped, kept = data.split(b"\n", skip)
            before, skip = before + len(data), skip - len(dropped)
            if kept:
                yield Block(kept, before - len(kept))

    def head(self, skip: int = 0) -> str:
        """The first lines: at least 30, where the file has them and they are not huge."""
        data = b""
        for block in self.blocks(_HEAD_BYTES, skip):
            data += block.data
            if len(data) > _HEAD_BYTES // 2 and data.count(b"\n") > (30 if len(data) < 2**22 else 2):
                break
        return data.decode()

    def rough_lines(self, head: str) -> int:
        return int(self.file.size * (8 if self.file.packing else 1.1) * head.count("\n") / len(head)) + 1

    def place(self, before: int, line: int, text: str | None = None) -> str:
        """The file and number of a block's line. Lines are counted only now, when a message needs them."""
        if self.start:
            earlier = Span(self.file, self.encoding, 0, self.start)
            line += sum(data.count(b"\n") for data in earlier._whole_lines(BLOCK_BYTES))
        for data in self._whole_lines(BLOCK_BYTES) if before else ():
            data = data if data.isascii() else _as_utf8(data[:before])
            line += data.count(b"\n", 0, before)
            if (before := before - len(data)) <= 0:
                break
        return f"{self.file.name}, line {line + 1:,}" + ("" if text is None else f" ({excerpt(text)})")

    def cut(self) -> list["Span"]:
        """Stretches that can be read apart. A cut is made only among lines that close all their quotes."""
        if self.file.packing or self.encoding.startswith(("utf-16", "utf-32", "iso2022", "utf-7")):
            return [self]
        cuts, step = [0], max(PART_BYTES, self.file.size // 2048)
        with self.file.open() as stream:
            for target in range(step, self.file.size - step // 4, step):
                stream.seek(target)
                skipped, ahead = stream.readline(BLOCK_BYTES), stream.read(_HEAD_BYTES)
                lines = ahead.split(b"\n")[:-1] if b'"' in ahead else ()
                if skipped.endswith(b"\n") and not any(line.count(b'"') % 2 for line in lines):
                    cuts.append(target + len(skipped))
        return [Span(self.file, self.encoding, *ends) for ends in zip(cuts, [*cuts[1:], None], strict=True)]

    def _whole_lines(self, size: int) -> Iterator[bytes]:
        rest, first = bytearray(), not self.start
        with self.file.open() as stream:
            for data in self._transcoded(stream, size):
                end = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
                if len(rest) + (0 if end else len(data)) > limits.LINE_BYTES:
                    raise InputError(
                        f"{self.file.name} has a line of over {limits.LINE_BYTES:,} bytes, which is the "
                        "limit. Check that it is a table, and its line endings."
                    )
                if end:
                    lines = b"".join((rest, memoryview(data)[:end]))
                    yield _line_feeds(lines.removeprefix(codecs.BOM_UTF8) if first else lines)
                    rest, first = bytearray(), False
                rest += data[end:]
        if last := bytes(rest).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a"):
            yield _line_feeds(last.removesuffix(b"\r") + b"\n")

    def _transcoded(self, stream: IO[bytes], size: int) -> Iterator[bytes]:
        native = self.encoding in ("ascii", "utf-8", "utf-8-sig")
        decoder = codecs.getincrementaldecoder(self.encoding)("strict")
        left = float("inf") if self.stop is None else self.stop - self.start
        if self.start:
            stream.seek(self.start)
        try:
            while data := stream.read(int(min(size, left))):
                left -= len(data)
                yield data if native else decoder.decode(data).encode()
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise self._not_encoded(self.file.name, str(error)) from None

    def _checked(self, data: bytes, before: int) -> tuple[bytes, bool]:
        """Valid UTF-8, and whether it took Windows-1252 to get there."""
        try:
            data.decode()
        except UnicodeDecodeError as error:
            if self.encoding == "ascii" and _is_western(data):
                return _as_utf8(data), True
            line = data.count(b"\n", 0, error.start)
            text = data.split(b"\n")[line].decode(errors="replace")
            raise self._not_encoded(self.place(before, line, text), error.reason) from None
        return data.replace(b"\n" + codecs.BOM_UTF8, b"\n").removeprefix(codecs.BOM_UTF8), False

    def _not_encoded(self, place: str, cause: str) -> InputError:
        return InputError(
            f"{place} is not {self.encoding_name}: {excerpt(cause)}. Name its encoding, as in "
            f"{spell('encoding', 'cp1251')} or {spell('encoding', 'shift_jis')}, or save it as UTF-8."
        )


def open_text(file: File, encoding: str | None) -> Span:
    if encoding:
        return Span(file, "utf-8" if encoding == "ascii" else encoding)
    head = file.head(_HEAD_BYTES)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    even, odd = head[::2].count(0), head[1::2].count(0)
    if marked or max(even, odd) > len(head) // 4 + 4 * min(even, odd):
        return Span(file, marked or ("utf-16-le" if odd > even else "utf-16-be"))
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < _HEAD_BYTES)
    except UnicodeDecodeError:
        return Span(file, "cp1252" if _is_western(head) else "utf-8")
    return Span(file, "ascii" if head.isascii() else "utf-8")


def _is_western(data: bytes) -> bool:
    """Western text has its accented letters among plain ones; other scripts come in runs of high bytes."""
    if re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]", data):
        return False
    runs = re.findall(rb"[\x80-\xff]+", data)
    return 4 * sum(len(run) for run in runs if len(run) > 3) <= sum(map(len, runs))


def _as_utf8(data: bytes) -> bytes:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace").encode()
    return data


def _line_feeds(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
