"""Drives the real compose.yaml in a copy of the checkout, under a name and on a port of its own."""

import contextlib
import functools
import http.client
import json
import os
import re
import secrets
import shutil
import subprocess

import pytest

from tests.containers.image import run
from tests.harness import free_port, wait_until

PATIENCE = 300


@functools.cache
def compose_command(version):
    """The plugin, or else the first docker-compose on the PATH of that version. "v2" stands for any after 1.29."""
    programs = filter(None, (shutil.which("docker-compose", path=folder) for folder in os.get_exec_path()))
    for command in (["docker", "compose"], *([program] for program in programs)):
        found = subprocess.run([*command, "version", "--short"], capture_output=True, text=True)
        if found.returncode == 0 and found.stdout.startswith("1.") == (version == "1.29"):
            return command
    pytest.fail(f"Compose {version} is not on the PATH. Debian has docker-compose 1.29, and conda-forge has v2.")


def inspect(container):
    return json.loads(run("docker", "inspect", container))[0]


class Project:
    def __init__(self, clone, base, image, version):
        self.clone = clone
        self.image = image
        self.name = f"peerfit-test-{secrets.token_hex(4)}"
        self.port = free_port()
        self._command = [*compose_command(version), "--project-name", self.name]
        self._environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith(("PEERFIT_", "COMPOSE_"))},
            "PEERFIT_BASE": base,
            "PEERFIT_IMAGE": image,
            "PEERFIT_DASHBOARD": str(self.port),
            "PEERFIT_LINGER": "0",
            "COMPOSE_HTTP_TIMEOUT": str(PATIENCE),  # docker-compose's own 60 s is short for 21 containers on two cores
        }
        self._log = clone / f"{self.name}.log"
        self.attached = None

    def compose(self, *arguments, **settings):
        """Run a Compose command to its end. The setting max_iterations=9 is the variable PEERFIT_MAX_ITERATIONS=9."""
        return run(*self._command, *arguments, cwd=self.clone, env=self._variables(settings))

    def start(self, *arguments, build=False, **settings):
        """Begin an attached `up`. Unless asked to, it does not spend seconds on finding that the image is built."""
        arguments += () if build else ("--no-build",)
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

    @property
    def said(self):
        """The lines that the containers printed, without Compose's own."""
        return re.findall(r"^(?:\x1b\[K)?(?:agent|coordinator)[-_]\d+ +\| (.*)$", self.output, re.MULTILINE)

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
        """Wait for a snapshot on the dashboard that meets the condition, of a run that is still going."""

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

    def fetch(self, path, **headers):
        """The dashboard's status and text."""
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=10)) as connection:
            connection.request("GET", path, headers=headers)
            response = connection.getresponse()
            return response.status, response.read().decode()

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
        with contextlib.suppress(OSError, http.client.HTTPException):
            return json.loads(self.fetch("/picture.json")[1])
        return None
