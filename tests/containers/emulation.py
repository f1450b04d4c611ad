"""Builds the real Dockerfile for arm64 on a machine of another kind, without registering QEMU with the whole machine.

Since Linux 6.7 a user namespace has a binfmt_misc table of its own. The Docker engine is outside that namespace, so
Buildah does the build inside it, and the engine then loads the result.
"""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.containers.image import bootstrap_debian, download_wheels, import_image, run, succeeds

ARM64_BASE = "peerfit-test-base:bookworm-arm64"  # kept between runs
_AARCH64_ELF = r"\x7fELF\x02\x01\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x02\x00\xb7\x00"
_MASK = r"\xff\xff\xff\xff\xff\xff\xff\x00\xff\xff\xff\xff\xff\xff\xff\xff\xfe\xff\xff\xff"
_REGISTER = """
mount -t binfmt_misc none /proc/sys/fs/binfmt_misc && printf %s "$0" >/proc/sys/fs/binfmt_misc/register && exec "$@"
"""


def emulator():
    path = shutil.which("qemu-aarch64-static")
    if path is None or shutil.which("buildah") is None or os.geteuid() != 0:
        pytest.fail("This test needs root, and qemu-aarch64-static and buildah on the PATH.")
    return Path(path).resolve()


def run_emulated(*command, cwd=None):
    """Run a command as root, in a user namespace where arm64 programs run too."""
    rule = f":aarch64:M::{_AARCH64_ELF}:{_MASK}:{emulator()}:F"
    inside = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c", _REGISTER, rule]
    once_mapped = ["sh", "-c", 'echo && read -r _ && exec "$@"', "sh", *inside, *map(str, command)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(["unshare", "--user", *once_mapped], cwd=cwd, text=True, **pipes) as process:
        process.stdout.readline()
        for table in ("uid_map", "gid_map"):
            Path(f"/proc/{process.pid}/{table}").write_text("0 0 65536")
        output, _ = process.communicate("\n")
    assert process.returncode == 0, f"{command} failed:\n{output}"


def supply_arm64_base(scratch):
    if not succeeds("docker", "image", "inspect", ARM64_BASE):
        root = scratch / "debian"
        bootstrap_debian(root, "--arch=arm64", "--foreign")
        # As in a container, the second stage must not try to make devices.
        run_emulated("env", "container=lxc", "chroot", root, "/debootstrap/debootstrap", "--second-stage")
        import_image(root, ARM64_BASE, "--platform=linux/arm64")


def build_arm64_image(clone, scratch, image):
    supply_arm64_base(scratch)
    download_wheels(clone / "deploy" / "wheels", "aarch64")
    built = scratch / "image.tar"
    buildah = ["buildah", "--storage-driver=vfs", f"--root={scratch}/storage", f"--runroot={scratch}/run"]
    base = run(*buildah, "pull", "--quiet", f"docker-daemon:{ARM64_BASE}").strip()
    flags = ["--platform=linux/arm64", "--isolation=chroot", "--format=docker", "--file=deploy/Dockerfile"]
    flags += [f"--build-arg=BASE={base}", "--pull-never", f"--tag=docker-archive:{built}:{image}"]
    run_emulated(*buildah, "build", *flags, ".", cwd=clone)
    run("docker", "load", "--input", built)
