"""`surveil ui`: starts Dagster's code server, webserver and daemon for some studies, and stops them again.

The webserver and the daemon share the code server, over a Unix socket, so the definitions are loaded once.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock, Timeout

from surveillance_platform.errors import SurveillanceError, UsageError
from surveillance_platform.pipeline.study_definitions import distinct_studies
from surveillance_platform.serving.instance import instance_home
from surveillance_platform.store.connection import check_path
from surveillance_platform.study import Study, load_study
from surveillance_platform.study.folder import SETTINGS_FILE

HOST = "127.0.0.1"
GRACE_SECONDS = 10

# Runs an installed console script by its name, since the folder that holds it need not be on PATH.
_CONSOLE_SCRIPT = """
import sys
from importlib.metadata import entry_points
del sys.argv[0]
sys.exit(entry_points(group="console_scripts")[sys.argv[0]].load()())
"""
# Waits for its standard input to close, then removes the scratch folder and kills its own process group.
_WATCHDOG = 'read -r line; rm -rf -- "$1"; kill -s KILL 0'


def serve(folders: Sequence[Path], port: int, say: Callable[[str], None]) -> None:
    """Serve the studies until Ctrl-C or SIGTERM, and then end every process that was started for them."""
    if sys.platform == "win32":
        raise UsageError(
            "`surveil ui` does not work on Windows. `surveil run` does, and Task Scheduler can repeat it; "
            "for the UI, use WSL or a Linux server"
        )
    studies = _studies(folders, say)
    with ExitStack() as stack:
        for study in studies:
            try:
                stack.enter_context(FileLock(study.private / "ui.lock", blocking=False))
            except Timeout:
                raise UsageError(f"another `surveil ui` is serving {study.folder}") from None
        _check_port(port)
        stop = threading.Event()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                stack.callback(signal.signal, number, signal.signal(number, lambda *_: stop.set()))
        say("Starting Dagster.")
        dagster = stack.enter_context(_process_group(studies[0].private, _environment(studies)))
        _start(dagster, port, stop)
        if dagster.wait_until(lambda: _answers(port), stop):
            names = ", ".join(study.name for study in studies)
            say(f"Watching {names}. The UI is at http://{HOST}:{port}; Ctrl-C stops it.")
        dagster.wait_until(stop.is_set, stop)
        say("Stopping.")


class _Programs:
    """Programs that run in one process group, with a scratch `folder` for their socket.

    Dagster's programs load any `.env` file in their working directory, and let it override the environment,
    `DAGSTER_HOME` included. So they run in a study's private folder, which has no such file, and which keeps
    whatever a relative path in a user's `dagster.yaml` puts there.
    """

    def __init__(self, group: int, folder: Path, cwd: Path, environment: dict[str, str]) -> None:
        self.group, self.folder, self.cwd, self.environment = group, folder, cwd, environment
        self.running: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, name: str, *arguments: str) -> None:
        self.running[name] = subprocess.Popen(
            [sys.executable, "-c", _CONSOLE_SCRIPT, name, *arguments],
            stdin=subprocess.DEVNULL,
            cwd=self.cwd,
            env=self.environment,
            process_group=self.group,
        )

    def wait_until(self, condition: Callable[[], bool], stop: threading.Event) -> bool:
        """True once the condition holds, or False once `stop` is set. Raises if a program ends first."""
        while not stop.wait(0.2):
            for name, process in self.running.items():
                if process.poll() is not None:
                    raise SurveillanceError(f"{name} stopped by itself; its messages above say why")
            if condition():
                return True
        return False

    def terminate(self) -> None:
        """Ask every program to stop, and wait up to `GRACE_SECONDS` in all."""
        deadline = time.monotonic() + GRACE_SECONDS
        for process in self.running.values():
            process.terminate()
        for process in self.running.values():
            with suppress(subprocess.TimeoutExpired):
                process.wait(deadline - time.monotonic())


@contextmanager
def _process_group(cwd: Path, environment: dict[str, str]) -> Iterator[_Programs]:
    """A process group that is killed when the block ends, or when this process dies.

    Its leader is a watchdog that reads a pipe from this process. The pipe closes however this process ends,
    so not even `kill -9` leaves a server holding the port. A run is safe to kill at any point.
    """
    with TemporaryDirectory(prefix="surveil-") as scratch:
        command = ["/bin/sh", "-c", _WATCHDOG, "watchdog", scratch]
        with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, process_group=0) as watchdog:
            programs = _Programs(watchdog.pid, Path(scratch), cwd, environment)
            try:
                yield programs
            finally:
                programs.terminate()
                os.killpg(watchdog.pid, signal.SIGKILL)
                for process in programs.running.values():
                    process.wait()


def _start(dagster: _Programs, port: int, stop: threading.Event) -> None:
    """Start the code server and, once it listens, the two programs that connect to it."""
    address, workspace = dagster.folder / "code.sock", dagster.folder / "workspace.yaml"
    location = {"socket": str(address), "location_name": "surveillance"}
    workspace.write_text(json.dumps({"load_from": [{"grpc_server": location}]}))
    dagster.start(
        *("dagster", "code-server", "start", "--socket", str(address), "--log-level", "warning"),
        *("--module-name", "surveillance_platform.definitions", "--location-name", location["location_name"]),
        "--use-python-environment-entry-point",
    )
    if dagster.wait_until(address.exists, stop):
        options = "--workspace", str(workspace), "--log-level", "warning"
        dagster.start("dagster-daemon", "run", *options)
        dagster.start(
            *("dagster-webserver", *options, "--dagster-log-level", "warning"),
            *("--host", HOST, "--port", str(port)),
        )


def _studies(folders: Sequence[Path], say: Callable[[str], None]) -> list[Study]:
    """The studies that can be served. One with invalid settings is included, and runs once they are fixed."""
    studies, refusals = distinct_studies(folders)
    usable = []
    for study in studies:
        try:
            check_path(study.folder)
            if os.pathsep in str(study.folder):
                raise UsageError(f"`surveil ui` cannot serve {study.folder}: its path has a {os.pathsep!r}")
            if not (study.folder / SETTINGS_FILE).exists():
                raise UsageError(f"{study.folder} is not a study: it has no {SETTINGS_FILE}")
        except UsageError as error:
            refusals.append(error)
            continue
        usable.append(study)
        try:
            load_study(study.folder)
        except UsageError as error:
            say(f"Warning: {error}")
    if not usable:
        raise refusals[0]
    for refusal in refusals:
        say(f"Warning: a study is left out: {refusal}")
    return usable


def _environment(studies: Sequence[Study]) -> dict[str, str]:
    # A sensor's tick reads whatever is new in the inbox, which can take longer than Dagster's one minute.
    timeouts = {f"DAGSTER_{kind}_GRPC_TIMEOUT_SECONDS": "1800" for kind in ("SENSOR", "SCHEDULE")}
    return {
        **timeouts,
        **os.environ,
        "DAGSTER_HOME": str(instance_home(studies[0].folder)),
        "DAGSTER_DISABLE_TELEMETRY": "1",
        "SURVEIL_STUDIES": os.pathsep.join(str(study.folder) for study in studies),
    }


def _check_port(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        reason = os.strerror(error.errno or 0).lower()
        raise UsageError(f"cannot listen on port {port} ({reason}); choose another with --port") from None


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
