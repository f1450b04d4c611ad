"""From a user's settings to a job. Whatever can be known to fail is refused here, before any agent starts."""

from collections.abc import Mapping
from dataclasses import replace

from peerfit.config.job import Job
from peerfit.models.glm.losses import LOSSES, find_loss
from peerfit.optim.methods.registry import METHODS, check_method

# The settings whose values come from a registry, for help texts.
CHOICES = {"loss": tuple(LOSSES), "method": ("auto", *METHODS)}


def make_job(settings: Mapping[str, object]) -> Job:
    """The keys are spelt as the flags are, with dashes or underscores."""
    job = Job.from_mapping(settings)
    if job.loss is not None:
        job = replace(job, loss=find_loss(job.loss).name)
    check_method(job)
    return job
