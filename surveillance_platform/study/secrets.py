"""Which of the user's words an error may repeat. A password can be typed under any key, or as a key."""

import re
from typing import Any

_AS_IN_AN_ADDRESS = re.compile(r"[=@;]|://|[^\W\d]\w+:[^\s\\/]|\w:\w*[^\W\dZ]")


def may_hold_a_secret(value: Any) -> bool:
    """Whether it is a table, or has text that is shaped like an address or a connection string."""
    if isinstance(value, list | tuple):
        return any(map(may_hold_a_secret, value))
    return isinstance(value, dict) or (isinstance(value, str) and bool(_AS_IN_AN_ADDRESS.search(value)))
