"""The real webserver and daemon on loopback, as a test starts and questions them."""

import json
import signal
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress

import psutil

from surveillance_platform_tests.small_study import SURVEIL

PATIENCE_SECONDS = 400
REPOSITORY = {"repositoryLocationName": "surveillance", "repositoryName": "__repository__"}
ENDED = ("SUCCESS", "FAILURE", "CANCELED")


def until(condition, what):
    """The condition's first true value. The limit only stops a hang: it times nothing."""
    deadline, pause = time.monotonic() + PATIENCE_SECONDS, 0.1
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause := min(1.5 * pause, 2))
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Deployment:
    def __init__(self, process, port, log):
        self.process, self.port, self.log = process, port, log
        self.url = f"http://127.0.0.1:{port}"

    def ask(self, query, **variables):
        body = json.dumps({"query": query, "variables": variables}).encode()
        request = urllib.request.Request(f"{self.url}/graphql", body, {"Content-Type": "application/json"})
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120) as reply:
            answer = json.load(reply)
        assert "errors" not in answer, answer
        return answer["data"]

    def asset_keys(self):
        assert self.process.poll() is None, self.log.read_text()
        with suppress(OSError):
            return {
                tuple(node["assetKey"]["path"])
                for node in self.ask("{assetNodes{assetKey{path}}}")["assetNodes"]
            }

    def runs(self):
        """Oldest first, each with its tags as a dict."""
        found = self.ask(
            "{runsOrError{... on Runs{results{runId jobName status startTime endTime tags{key value}}}}}"
        )
        runs = reversed(found["runsOrError"]["results"])
        return [run | {"tags": {tag["key"]: tag["value"] for tag in run["tags"]}} for run in runs]

    def ended_runs(self, count, matches):
        """Wait for `count` runs that match to end."""

        def ended():
            runs = [run for run in self.runs() if matches(run)]
            return len(runs) >= count and all(run["status"] in ENDED for run in runs) and runs

        return until(ended, f"{count} runs to end")

    def unsynced(self, study):
        """What the UI marks as out of date: an asset's name, or its name and partition."""
        nodes = self.ask("{assetNodes{assetKey{path} isPartitioned}}")["assetNodes"]

        def ask(fields, is_partitioned):
            own = (
                n for n in nodes if n["assetKey"]["path"][0] == study and n["isPartitioned"] == is_partitioned
            )
            query = "query($keys: [AssetKeyInput!]) {assetNodes(assetKeys: $keys) {assetKey{path} FIELDS}}"
            found = self.ask(query.replace("FIELDS", fields), keys=[node["assetKey"] for node in own])
            return {node["assetKey"]["path"][1]: node for node in found["assetNodes"]}

        statuses = {name: node["staleStatus"] for name, node in ask("staleStatus", False).items()}
        for name, node in ask("partitionKeys staleStatusByPartition", True).items():
            keys = [(name, key) for key in node["partitionKeys"]]
            statuses |= dict(zip(keys, node["staleStatusByPartition"], strict=True))
        return {what for what, status in statuses.items() if status == "STALE"}

    def sensor(self, name, ticks=3):
        query = """query($s: SensorSelector!, $n: Int) {sensorOrError(sensorSelector: $s) {
            ... on Sensor {sensorState {id status ticks(limit: $n) {id status skipReason}}}}}"""
        return self.ask(query, s=REPOSITORY | {"sensorName": name}, n=ticks)["sensorOrError"]["sensorState"]

    def until_sensor_says(self, name, words):
        def says():
            ticks = [tick for tick in self.sensor(name)["ticks"] if tick["status"] != "STARTED"]
            return ticks and words in (ticks[0]["skipReason"] or "")

        until(says, f"{name} to say {words!r}")

    def stop_sensor(self, name):
        """A tick that is just starting can undo the stop, so see that it holds for a round of the daemon."""

        def holds():
            self.ask("mutation($id: String) {stopSensor(id: $id) {__typename}}", id=self.sensor(name)["id"])
            before = self.sensor(name)
            time.sleep(6)
            is_idle = all(tick["status"] != "STARTED" for tick in before["ticks"])
            return before["status"] == "STOPPED" and is_idle and self.sensor(name) == before

        until(holds, f"{name} to stop")

    def stop(self, number):
        """Send a signal to the command alone, and return once everything that it started has ended."""
        family = psutil.Process(self.process.pid).children(recursive=True)
        self.process.send_signal(number)
        self.process.wait(PATIENCE_SECONDS)
        until(lambda: not any(map(is_running, family)), "every process to end")
        return family


@contextmanager
def deployed(command, log, **options):
    """`command` is given `--port`."""
    port = free_port()
    with log.open("w") as output:
        process = subprocess.Popen([*command, "--port", str(port)], stdout=output, stderr=output, **options)
    deployment = Deployment(process, port, log)
    try:
        until(deployment.asset_keys, "the UI to load its assets")
        yield deployment
    finally:
        if process.poll() is None:
            deployment.stop(signal.SIGTERM)


def surveil_ui(*folders, log):
    return deployed([*SURVEIL, "ui", *folders], log)
