"""The errors that users are expected to meet. Each message is a sentence that names the cause and the cure."""


class PeerfitError(Exception):
    """An expected error: commands print its message, with no traceback, and exit with `exit_status`."""

    exit_status = 2


class InputError(PeerfitError, ValueError):
    """The data, the settings or the graph cannot be used."""


class DivergedError(PeerfitError):
    """The iterates left the finite numbers."""

    exit_status = 3


class AgentError(PeerfitError):
    """An agent failed, or was lost."""

    exit_status = 4


def describe_os_error(error: OSError) -> str:
    """A sentence for a full disk, a folder without write permission and their like."""
    reason = error.strerror or error
    return f"Cannot use {error.filename}: {reason}." if error.filename else f"{reason}."
