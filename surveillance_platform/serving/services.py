"""Starting Dagster's webserver and daemon for some studies, and stopping all of it again."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from surveillance_platform.errors import SurveillanceError, UsageError
from surveillance_platform.pipeline.study_definitions import distinct_studies
from surveillance_platform.serving.instance import instance_home
from surveillance_platform.store.connection import check_path
from surveillance_platform.study import Study, load_study
from surveillance_platform.study.folder import SETTINGS_FILE

HOST = "127.0.0.1"

_LOCATION = {"module_name": "surveillance_platform.definitions", "location_name": "surveillance"}


def serve(folders: Sequence[Path], port: int, say: Callable[[str], None]) -> None:
    """Returns after Ctrl-C or SIGTERM, with every process that it started ended."""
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
        with _start(studies, port) as services:  # leaving closes its input, on which it ends
            is_announced = False
            while not stop.wait(0.2):
                if services.poll() is not None:
                    _end_group(services.pid)
                    raise SurveillanceError("Dagster stopped by itself; its messages above say why")
                if not is_announced and (is_announced := _answers(port)):
                    names = ", ".join(study.name for study in studies)
                    say(f"Watching {names}. The UI is at http://{HOST}:{port}; Ctrl-C stops it.")
            say("Stopping.")


def _studies(folders: Sequence[Path], say: Callable[[str], None]) -> list[Study]:
    """A study with broken settings is served all the same, and runs once they are mended."""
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


def _start(studies: Sequence[Study], port: int) -> "subprocess.Popen[bytes]":
    workspace = studies[0].private / "workspace.yaml"
    workspace.write_text(json.dumps({"load_from": [{"python_module": _LOCATION}]}))
    # A sensor's tick reads whatever is new in the inbox, which can take longer than Dagster's one minute.
    patience = {f"DAGSTER_{kind}_GRPC_TIMEOUT_SECONDS": "1800" for kind in ("SENSOR", "SCHEDULE")}
    environment = {
        **patience,
        **os.environ,
        "DAGSTER_HOME": str(instance_home(studies[0].folder)),
        "DAGSTER_DISABLE_TELEMETRY": "1",
        "SURVEIL_STUDIES": os.pathsep.join(str(study.folder) for study in studies),
    }
    options = ["--workspace", str(workspace), "--host", HOST, "--port", str(port), "--log-level", "warning"]
    return subprocess.Popen(
        [sys.executable, "-m", "surveillance_platform.serving.supervisor", *options],
        stdin=subprocess.PIPE,
        env=environment,
        start_new_session=True,
    )


def _end_group(leader: int) -> None:
    with suppress(ProcessLookupError):
        os.killpg(leader, signal.SIGKILL)


def _check_port(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        reason = os.strerror(error.errno or 0).lower()
        raise UsageError(f"cannot listen on port {port} ({reason}); choose another with --port") from None


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
