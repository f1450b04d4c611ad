"""Drives the real compose.yaml in a copy of the checkout, under a name and on a port of its own."""

import contextlib
import functools
import http.client
import json
import os
import secrets
import shutil
import subprocess

import pytest

from tests.containers.image import run, succeeds
from tests.harness import free_port, wait_until

PATIENCE = 600


@functools.cache
def compose_command():
    for command in (["docker", "compose"], ["docker-compose"]):
        if succeeds(*command, "version"):
            return command
    pytest.fail("These tests need `docker compose` or `docker-compose`.")


def inspect(container):
    return json.loads(run("docker", "inspect", container))[0]


class Project:
    def __init__(self, clone, base, image):
        self.clone = clone
        self.name = f"peerfit-test-{secrets.token_hex(4)}"
        self.port = free_port()
        self._command = [*compose_command(), "--project-name", self.name]
        self._environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith(("PEERFIT_", "COMPOSE_"))},
            "PEERFIT_BASE": base,
            "PEERFIT_IMAGE": image,
            "PEERFIT_DASHBOARD": str(self.port),
            "COMPOSE_HTTP_TIMEOUT": str(PATIENCE),  # docker-compose's own 60 s is short for 21 containers on two cores
        }
        self._log = clone / f"{self.name}.log"
        self.attached = None

    def compose(self, *arguments, **settings):
        """Run a Compose command to its end. The setting max_iterations=9 is the variable PEERFIT_MAX_ITERATIONS=9."""
        return run(*self._command, *arguments, cwd=self.clone, env=self._variables(settings))

    def start(self, *arguments, **settings):
        """Begin an attached `up`."""
        with self._log.open("w") as log:
            self.attached = subprocess.Popen(
                [*self._command, "up", "--no-color", *arguments],
                cwd=self.clone,
                env=self._variables(settings),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def finish(self):
        """Wait for `up` to end by itself, and return its exit status."""
        self.until(lambda: self.attached.poll() is not None, "`up` to end")
        assert "Traceback" not in self.output, self.output
        return self.attached.returncode

    def up(self, *arguments, **settings):
        self.start(*arguments, **settings)
        return self.finish()

    @property
    def output(self):
        return self._log.read_text() if self._log.exists() else ""

    def until(self, condition, what):
        return wait_until(condition, lambda: f"{what}:\n{self.output[-5000:]}", PATIENCE)

    def containers(self, service):
        labels = [
            f"--filter=label=com.docker.compose.{label}" for label in (f"project={self.name}", f"service={service}")
        ]
        return sorted(run("docker", "ps", "--all", "--format={{.Names}}", *labels).split())

    def exit_statuses(self, service):
        """Wait for the service's containers to stop."""
        return list(map(int, run("docker", "wait", *self.containers(service), timeout=PATIENCE).split()))

    def shows(self, condition, what):
        """Wait for a picture on the dashboard that meets the condition, of a run that is still going."""

        def found():
            snapshot = self._snapshot()
            assert not (snapshot and snapshot["ended"]), f"the run ended before {what}: {snapshot['headline']}"
            assert self.attached is None or self.attached.poll() is None, f"`up` ended before {what}:\n{self.output}"
            return snapshot and condition(snapshot) and snapshot

        return self.until(found, what)

    def advances(self, iterations):
        """Wait for the run to get that much further."""
        goal = self.shows(lambda snapshot: snapshot["iteration"], "the first iteration")["iteration"] + iterations
        return self.shows(lambda snapshot: snapshot["iteration"] >= goal, f"iteration {goal}")

    def model(self, run_folder="peerfit-run"):
        return json.loads((self.clone / "results" / run_folder / "model.json").read_text())

    def close(self):
        if self.attached is not None:
            self.attached.kill()
            self.attached.wait()
            self.attached = None
        self.compose("down", "--volumes", "--timeout=1")
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self.clone / "results")

    def _variables(self, settings):
        return self._environment | {f"PEERFIT_{name.upper()}": str(value) for name, value in settings.items()}

    def _snapshot(self):
        with (
            contextlib.suppress(OSError, http.client.HTTPException),
            contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=10)) as connection,
        ):
            connection.request("GET", "/picture.json")
            return json.load(connection.getresponse())
        return None
