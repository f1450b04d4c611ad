import contextlib
import os
import secrets

import pytest

pytest.register_assert_rewrite("tests.containers.image", "tests.containers.project")

from tests.containers.image import copy_checkout, run, supply_base  # noqa: E402
from tests.containers.project import Project  # noqa: E402


@pytest.fixture(scope="session")
def new_project(tmp_path_factory):
    """Builds the image once, as `up` would, and makes projects that use it."""
    clone, image = tmp_path_factory.mktemp("clone"), f"peerfit-test:{secrets.token_hex(4)}"
    copy_checkout(clone)
    if os.geteuid() == 0:  # as if a user had cloned it, so that results left to root would show
        os.chown(clone / "compose.yaml", 1234, 1234)
    base = supply_base(clone, tmp_path_factory.mktemp("base"))
    projects = []

    def make():
        projects.append(Project(clone, base, image))
        return projects[-1]

    make().compose("build")
    # The first stage is cached by now. With a name, it can be removed too.
    stage = f"{image}-build"
    flags = ["--file=deploy/Dockerfile", f"--build-arg=BASE={base}", "--target=build", f"--tag={stage}"]
    run("docker", "build", *flags, ".", cwd=clone)
    yield make
    run("docker", "image", "rm", image, stage)
    for project in projects:  # Compose v2 labels a copy of the image for each
        run("docker", "image", "prune", "--force", f"--filter=label=com.docker.compose.project={project.name}")


@pytest.fixture
def project(new_project):
    with contextlib.closing(new_project()) as project:
        yield project
