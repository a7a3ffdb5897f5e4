"""Bytes to lines of text, whatever the encoding and the line ends."""

import io
from typing import IO

from surveillance_platform.charsets import WINDOWS_1252, decoded, wide_encoding
from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.containers.raw import Unreadable
from surveillance_platform.inputs.issues import Issues

_NO_ENCODING = "holds text that is neither Unicode nor Windows-1252; save it as UTF-8"


def is_text(start: bytes) -> bool:
    return b"\0" not in start or wide_encoding(start) is not None


def as_text(content: bytes, separator: str) -> str:
    """Cells that a container stores as bytes, joined by `separator`."""
    if content.isascii():
        return content.decode()
    runs = list(decoded(content, separator[-1].encode()))
    if not all(runs):
        raise Unreadable(_NO_ENCODING)
    return "".join(map(str, runs))


class Text:
    """Reads whole lines, each ended by a newline, and counts them."""

    def __init__(self, stream: IO[bytes], start: bytes, label: str, issues: Issues) -> None:
        self._wide = wide_encoding(start)
        # Latin-1 keeps each byte as it is, until a block of whole lines shows its encoding.
        self._text = io.TextIOWrapper(stream, self._wide or "latin-1")
        self._label, self._issues = label, issues
        self._is_legacy = False
        self._given_back = ""
        self.lines_read = 0
        self.unended_line: int | None = None

    def read(self, at_least: int = 0) -> str:
        """The next line, or as many as make up `at_least` characters. Empty at the end."""
        if block := self._given_back:
            self._given_back = ""
            self.lines_read += block.count("\n")
            return block
        try:
            start = self._text.read(at_least)
            rest = self._text.readline(limits.LINE_LENGTH.most + 1)
        except UnicodeError:
            raise InputError(f"{self._label} is not valid {self._text.encoding}; is it truncated?") from None
        block = start + rest
        if len(rest) > limits.LINE_LENGTH.most:
            limits.LINE_LENGTH.check(len(rest), self._place(block, len(start)))
        if "\0" in block:
            place = self._place(block, block.index("\0"))
            raise InputError(f"{place} holds a NUL character; the file is damaged, or is not text")
        if not self._wide and not block.isascii():
            block = self._decoded(block)
        self.lines_read += block.count("\n")
        if block and not block.endswith("\n"):
            self.unended_line = self.lines_read = self.lines_read + 1
            block += "\n"
        return block

    def give_back(self, lines: list[str]) -> None:
        """Have the next `read` return these lines again."""
        self._given_back = "".join(lines)
        self.lines_read -= len(lines)

    def close(self) -> None:
        self._text.close()

    def _line_at(self, block: str, index: int) -> int:
        return self.lines_read + block.count("\n", 0, index) + 1

    def _place(self, block: str, index: int) -> str:
        return f"{self._label}, row {self._line_at(block, index)}"

    def _decoded(self, block: str) -> str:
        texts: list[str] = []
        for run in decoded(block.encode("latin-1"), b"\n"):
            if run is None:
                before = "".join(texts)
                raise InputError(f"{self._place(before, len(before))} {_NO_ENCODING}")
            if run.encoding == WINDOWS_1252 and not self._is_legacy:
                self._is_legacy = True
                first = next(at for at, character in enumerate(str(run)) if not character.isascii())
                before = "".join([*texts, str(run)[:first]])
                message = "not UTF-8, so read as Windows-1252; if names look wrong, save the file as UTF-8"
                self._issues.add("warning", self._label, self._line_at(before, len(before)), message)
            texts.append(str(run))
        return "".join(texts)
