"""The addresses of `[notify] urls`. They hold secrets, so nothing that Apprise says of one is passed on."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from hashlib import sha256
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from apprise import Apprise

TIMEOUT_SECONDS = 15
_LIBRARIES = ("apprise", "urllib3", "oauthlib", "requests_oauthlib")
_VARIABLE = re.compile(r"\$\{(\w+)\}")


@contextmanager
def _unlogged() -> Iterator[None]:
    """These libraries log addresses whole, and a Dagster of the user's own may keep every log."""
    loggers = {each: each.propagate for each in map(logging.getLogger, _LIBRARIES)}
    for logger in loggers:
        logger.propagate = False
    try:
        yield
    finally:
        for logger, propagates in loggers.items():
            logger.propagate = propagates


@dataclass(frozen=True)
class Message:
    """`tone` is one of Apprise's types, which some services show as a colour."""

    title: str
    body: str
    tone: str = "warning"


@dataclass(frozen=True)
class Address:
    place: int
    written: str = field(repr=False)

    @property
    def key(self) -> str:
        """What a delivery is recorded under. It holds when the list is reordered or a variable is renewed."""
        return sha256(self.written.encode(errors="replace")).hexdigest()[:12]

    @property
    def label(self) -> str:
        kind = re.match(r"\$\{\w+\}$|[a-z0-9]{1,16}(?=://)", self.written)
        return f"address {self.place} of [notify] urls" + (f" ({kind[0]})" if kind else "")

    @_unlogged()
    def fault(self) -> str | None:
        """Why nothing can be sent to it, as far as can be told without trying."""
        sender = self._sender()
        return sender if isinstance(sender, str) else None

    @_unlogged()
    def send(self, message: Message) -> str | None:
        """None once the service has taken it, or else why not."""
        if isinstance(sender := self._sender(), str):
            return sender
        from apprise import NotifyFormat, NotifyType

        with sender.notify(
            message.body,
            message.title,
            NotifyType(message.tone),
            body_format=NotifyFormat.TEXT,
            timeout=TIMEOUT_SECONDS,
        ) as result:
            said = " ".join([result.status.name, *(entry.message for entry in result.logs())])
            return None if result else _reason(said)

    def _sender(self) -> "Apprise | str":
        if unset := [name for name in _VARIABLE.findall(self.written) if not os.environ.get(name)]:
            return f"the environment variable {unset[0]} is not set"
        from apprise import Apprise

        sender = Apprise()
        if not sender.add(_VARIABLE.sub(lambda match: os.environ[match[1]], self.written)):
            return "Apprise does not know it as an address"
        return sender


def addresses(urls: Sequence[str]) -> list[Address]:
    return [Address(urls.index(url) + 1, url) for url in dict.fromkeys(urls)]


def _reason(said: str) -> str:
    if status := re.search(r"\berror=([1-5]\d\d)\b", said):
        return f"the server answered {status[1]}"
    if re.search("timeout|timed out", said, re.IGNORECASE):
        return "the server did not answer in time"
    if re.search("connection error", said, re.IGNORECASE):
        return "the server could not be reached, or refused the connection or the login"
    return "the service did not take it"
