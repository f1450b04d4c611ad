"""`peerfit revoke`."""

import shlex
from pathlib import Path

import click

from peerfit.errors import InputError
from peerfit_coordinator.cli.token import state_option
from peerfit_coordinator.server.authority import Authority


@click.command("revoke")
@click.argument("name")
@state_option
def command(name: str, state: Path) -> None:
    """Shut one device out for good.

    NAME is the agent's name. A coordinator that is running drops it at once, and the run goes on without it.
    Devices that have joined before need no change. A new device needs the new token, which `peerfit token` prints.
    """
    if not (state / "names.json").exists():
        raise InputError(f"No agent has joined a coordinator whose state is in {state}. Check --state.")
    authority = Authority(state)
    click.echo(f"Revoked: {', '.join(authority.revoke(name))}")
    click.echo(f"Still admitted, with the token that they have: {', '.join(authority.enrolled_names()) or 'none'}")
    click.echo(f"A new device needs the new token: peerfit token --state {shlex.quote(str(state))}")
