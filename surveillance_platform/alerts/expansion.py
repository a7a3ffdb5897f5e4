"""Environment variables within an address."""

import os
import re
from urllib.parse import quote

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_LOGIN = re.compile(r"(?:[^/?@]*://)(?P<user>[^/?:]*)(?::(?P<password>[^/?]*))?@")
_OPTION = re.compile(r"\?(?:.*&)?([^&=]+)=[^&]*$")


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
