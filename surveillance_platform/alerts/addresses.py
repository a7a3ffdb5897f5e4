"""Sending a message to an address of `[notify] urls`.

An address holds secrets, so nothing that Apprise says about one is passed on.
"""

import logging
import os
import re
import textwrap
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from typing import TYPE_CHECKING
from urllib.parse import quote

if TYPE_CHECKING:
    from apprise import Apprise

CONNECT_SECONDS, ANSWER_SECONDS = 15, 60
TOO_SLOW = "the server did not answer in time"
_FULLNESS = 0.8
"""The share of a service's limit that a part may fill. Apprise lengthens it by escaping any markup."""
_LIBRARIES = ("apprise", "urllib3", "oauthlib", "requests_oauthlib")
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_LOGIN = re.compile(r"(?:[^/?@]*://)(?P<user>[^/?:]*)(?::(?P<password>[^/?]*))?@")
_OPTION = re.compile(r"\?(?:.*&)?([^&=]+)=[^&]*$")
_NUMBERING = len(" (999/999)")


@dataclass(frozen=True)
class Message:
    """`tone` is one of Apprise's types, which some services show as a colour."""

    title: str
    body: str
    tone: str = "warning"

    def parts(self, most: int) -> list["Message"]:
        """Each has at most so many characters, with its title. A paragraph stays whole if it can."""
        if len(self.title) + len(self.body) <= most:
            return [self]
        room, bodies = max(most - len(self.title) - _NUMBERING, most // 2), list[str]()
        for paragraph in self.body.split("\n\n"):
            for piece in textwrap.wrap(paragraph, room, expand_tabs=False, replace_whitespace=False):
                if bodies and len(joined := f"{bodies[-1]}\n\n{piece}") <= room:
                    bodies[-1] = joined
                else:
                    bodies.append(piece)
        return [
            replace(self, title=f"{self.title} ({number}/{len(bodies)})", body=body)
            for number, body in enumerate(bodies, 1)
        ]


def unset_variables(written: str) -> list[str]:
    return [name for name in _VARIABLE.findall(written) if not os.environ.get(name)]


def expanded(written: str) -> str:
    """A variable that stands for a login or an option's value is percent-encoded, so it may hold any text.

    Any other is a piece of the address itself, such as a host with its port, and is pasted as it is.
    """
    login = _LOGIN.match(written)

    def value(variable: re.Match[str]) -> str:
        text, place = os.environ[variable[1]], variable.start()
        if login and login.start("user") <= place < login.end():
            # With no password beside it, the variable may hold both: `user:password`.
            parts = text.split(":", 1) if login["password"] is None else [text]
            return ":".join(map(_encoded, parts))
        if option := _OPTION.search(written, 0, place):
            is_login = option[1].lower() in ("user", "pass", "password")  # which Apprise decodes twice
            return _encoded(_encoded(text) if is_login else text)
        return text

    return _VARIABLE.sub(value, written)


def _encoded(text: str) -> str:
    return quote(text, safe="", errors="surrogateescape")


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

    def fault(self) -> str | None:
        """Why nothing can be sent to it, as far as can be told without trying."""
        return self._sender if isinstance(self._sender, str) else None

    def parts(self, message: Message) -> list[Message]:
        """The message in parts that the service takes whole, unless the address asks to have it cut short."""
        services = [] if isinstance(self._sender, str) else list(self._sender)
        limits = [each.body_maxlen for each in services if each.overflow_mode == "split"]
        return message.parts(int(_FULLNESS * min(limits))) if limits and min(limits) > 0 else [message]

    @_unlogged()
    def send(self, message: Message) -> str | None:
        """None once the service has taken it, or else why not."""
        if isinstance(self._sender, str):
            return self._sender
        from apprise import NotifyFormat, NotifyType

        began, tone = time.monotonic(), NotifyType(message.tone)
        with self._sender.notify(message.body, message.title, tone, body_format=NotifyFormat.TEXT) as result:
            if result:
                return None
            said = " ".join(entry.message for entry in result.logs())
        # Apprise calls a server that is slow and one that is down by the same name.
        patience = min(min(each.request_timeout) for each in self._sender)
        return _reason(said, is_late=time.monotonic() - began >= patience)

    @cached_property
    @_unlogged()
    def _sender(self) -> "Apprise | str":
        if unset := unset_variables(self.written):
            return f"the environment variable {unset[0]} is not set"
        from apprise import Apprise, AppriseAsset, OverflowMode

        sender = Apprise(asset=AppriseAsset(service_timeout=3 * ANSWER_SECONDS))
        if not sender.add(url := expanded(self.written)):
            return "Apprise does not know it as an address"
        own = set(re.findall(r"[?&](\w+)=", url.lower()))  # the address's own options win
        for service in sender:
            if "overflow" not in own:
                service.overflow_mode = OverflowMode.SPLIT
            if "rto" not in own:
                service.socket_read_timeout = ANSWER_SECONDS
            if "cto" not in own:  # mail has this one limit for every step
                is_mail = service.protocol == "mailto"
                service.socket_connect_timeout = ANSWER_SECONDS if is_mail else CONNECT_SECONDS
        return sender


def addresses(urls: Sequence[str]) -> list[Address]:
    return [Address(urls.index(url) + 1, url) for url in dict.fromkeys(urls)]


def _reason(said: str, is_late: bool) -> str:
    if status := re.search(r"\berror=([1-5]\d\d)\b", said):
        return f"the server answered {status[1]}"
    if is_late:
        return TOO_SLOW
    if re.search("connection error", said, re.IGNORECASE):
        return "the server could not be reached, or refused the connection or the login"
    return "the service did not take it"
