"""Running commands and other programs on the Windows side, through pipes."""

import io
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from surveillance_platform_tests.windows.environment import Windows

SECONDS = 900

_CLIENT = """if True:
    import duckdb, sys
    connection = duckdb.connect(sys.argv[1], read_only=sys.argv[2] == "read")
    print(duckdb.__version__, flush=True)
    for query in sys.stdin:
        print(connection.execute(query).fetchall(), flush=True)
"""
_HOLDER = "import sys; file = open(sys.argv[1]); print('open', flush=True); sys.stdin.read()"
_IDLER = "import ctypes; ctypes.windll.user32.GetDesktopWindow(); print('up', flush=True); open(0).read()"


class Desktop:
    """A Windows machine, as a user works at it."""

    def __init__(self, windows: Windows):
        self.windows = windows

    @contextmanager
    def switched_on(self):
        """Wine's services keep the pipes of whichever process starts them, so an idle one does."""
        with self._started(["-c", _IDLER], []) as process:
            assert "up\n" in process.stdout
            yield self

    def python(self, *arguments, status=0, given=b"", **variables):
        """The finished process, whose output is bytes."""
        command, environment = self.windows.command(*arguments), self.windows.variables() | variables
        done = subprocess.run(command, env=environment, input=given, capture_output=True, timeout=SECONDS)
        assert done.returncode == status and b"Traceback" not in done.stderr, text(done)
        return done

    def surveil(self, *arguments, **options):
        return self.python("-m", "surveillance_platform", *arguments, **options)

    def query(self, folder, sql):
        return pl.read_csv(io.BytesIO(self.surveil("sql", folder, sql).stdout))

    @contextmanager
    def client(self, database, mode="read", is_old=False):
        """A SQL client in another process, as a function from a query to its rows in print."""
        first_on_path = [self.windows.old_duckdb] if is_old else []
        with self._started(["-c", _CLIENT, database, mode], first_on_path) as process:
            version = process.stdout.readline()
            assert version[:1].isdigit() and version.startswith("1.") == is_old, version

            def ask(query):
                print(query, file=process.stdin, flush=True)
                return process.stdout.readline().strip()

            yield ask

    @contextmanager
    def holding(self, path):
        """Another program that has the file open, as a spreadsheet would."""
        with self._started(["-c", _HOLDER, path], []) as process:
            assert process.stdout.readline() == "open\n"
            yield

    @contextmanager
    def sharing(self, folder):
        """The folder's path as a shared drive. Wine finds it by a link, and uses no network."""
        (servers := self.windows.prefix / "dosdevices/unc").mkdir(exist_ok=True)
        with TemporaryDirectory(dir=servers) as server:
            Path(server, "studies").symlink_to(folder)
            yield rf"\\{Path(server).name}\studies"

    def _started(self, arguments, first_on_path):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        environment = self.windows.variables(*first_on_path)
        return subprocess.Popen(self.windows.command(*arguments), env=environment, text=True, **pipes)


def text(done):
    """All that a command printed."""
    return (done.stdout + done.stderr).decode(errors="replace")
