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


def describe_os_error(fault: OSError) -> str:
    """A sentence for a full disk, a folder without write permission and their like."""
    reason = fault.strerror or fault
    return f"Cannot use {fault.filename}: {reason}." if fault.filename else f"{reason}."
