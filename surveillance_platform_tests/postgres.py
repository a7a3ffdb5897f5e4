"""A real PostgreSQL server on loopback, for as long as a test needs it."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from surveillance_platform_tests.serving.deployment import free_port


@contextmanager
def postgres(user, database):
    """The port of a new server, on which `user` owns `database` and needs no password. CI must have one."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    if not any(found) and not os.environ.get("CI"):
        pytest.skip("PostgreSQL's server is not installed")
    programs, port = Path(found[0]).resolve().parent, free_port()
    owner = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    with TemporaryDirectory() as folder:
        if owner:
            shutil.chown(folder, owner)

        def run(program, *arguments):
            subprocess.run([programs / program, *arguments], check=True, user=owner, cwd=folder)

        run("initdb", "--no-sync", "--auth=trust", "--encoding=UTF8", f"--username={user}", "data")
        options = f"-h 127.0.0.1 -p {port} -c unix_socket_directories= -c fsync=off"
        run("pg_ctl", "start", "--wait", "-D", "data", "-l", "log", "-o", options)
        try:
            run("createdb", "-h", "127.0.0.1", "-p", str(port), "-U", user, database)
            yield port
        finally:
            run("pg_ctl", "stop", "--wait", "-D", "data", "-m", "immediate")
