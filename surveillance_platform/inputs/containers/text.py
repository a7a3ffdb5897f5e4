"""Bytes to lines of text, whatever the encoding and the line ends."""

import io
from typing import IO

from surveillance_platform.charsets import WINDOWS_1252, decoded, is_utf_8, wide_encoding
from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.issues import Issues


def is_text(start: bytes) -> bool:
    return b"\0" not in start or wide_encoding(start) is not None


class Text:
    """Reads whole lines, each ended by a newline, and counts them."""

    def __init__(self, stream: IO[bytes], start: bytes, label: str, issues: Issues) -> None:
        self._wide = wide_encoding(start)
        # Latin-1 keeps each byte as it is, until a block of whole lines shows its encoding.
        self._text = io.TextIOWrapper(stream, self._wide or "latin-1")
        self._label, self._issues = label, issues
        self._encoding: str | None = None  # known from the first block that is not ASCII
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

    def _place(self, block: str, index: int) -> str:
        row = self.lines_read + block.count("\n", 0, index) + 1
        return f"{self._label}, row {row}"

    def _decoded(self, block: str) -> str:
        """The block in the file's one encoding, which is UTF-8 or Windows-1252."""
        content = block.encode("latin-1")
        match = decoded(content)
        if match and match.encoding == self._encoding:
            return str(match)
        lines = enumerate(content.split(b"\n"), self.lines_read + 1)
        accented = {row: line for row, line in lines if not line.isascii()}
        if match is None or self._encoding:
            raise self._undecodable(accented)
        self._encoding = match.encoding
        if match.encoding == WINDOWS_1252:
            message = "not UTF-8, so read as Windows-1252; if names look wrong, save the file as UTF-8"
            self._issues.add("warning", self._label, min(accented), message)
        return str(match)

    def _undecodable(self, lines: dict[int, bytes]) -> InputError:
        """Name the first of these lines that is in neither encoding, or in another than those before it."""
        was_utf_8 = self._encoding != WINDOWS_1252 if self._encoding else is_utf_8(lines[min(lines)])
        row = next(row for row, line in lines.items() if is_utf_8(line) != was_utf_8 or not decoded(line))
        fault = (
            "is in another encoding than the rows before it; if files were joined, give them separately, or "
            "save each as UTF-8 first"
            if decoded(lines[row])
            else "holds text that is neither Unicode nor Windows-1252; save it as UTF-8"
        )
        return InputError(f"{self._label}, row {row} {fault}")
