"""Loaded by each Python of the check. It adds two rules that Wine lacks, and a kill at an exact moment."""

import errno
import os
import re
import stat
import sys
from pathlib import Path

KILL_BEFORE_RENAMING = os.environ.get("KILL_BEFORE_RENAMING")


def refuse_if_read_only(name):
    """Windows neither deletes nor replaces a read-only file, even for an administrator."""
    path = Path(os.fsdecode(name))
    if path.is_file() and not path.stat().st_mode & stat.S_IWRITE:
        raise PermissionError(errno.EACCES, "Access is denied", str(path), 5)


def real_path(path, *, resolve=os.path.realpath, **options):
    """Windows leaves a path on a shared drive there. Wine would give the folder that stands in for it."""
    return os.path.normpath(path) if re.match(r"\\\\\w", os.fsdecode(path)) else resolve(path, **options)


def audit(event, arguments):
    if event == "os.remove":
        refuse_if_read_only(arguments[0])
    elif event == "os.rename":
        if KILL_BEFORE_RENAMING and os.fsdecode(arguments[0]).endswith(KILL_BEFORE_RENAMING):
            os.kill(os.getpid(), 9)  # TerminateProcess, with this exit status
        refuse_if_read_only(arguments[1])


sys.addaudithook(audit)
os.path.realpath = real_path
