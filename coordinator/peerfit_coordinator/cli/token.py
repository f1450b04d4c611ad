"""`peerfit token`."""

from pathlib import Path

import click

from peerfit_coordinator.server.authority import Authority, default_folder
from peerfit_protos.addresses import COORDINATOR_PORT

state_option = click.option(
    "--state",
    type=Path,
    metavar="DIR",
    default=lambda: default_folder(COORDINATOR_PORT),
    help="The coordinator's --state.  [default: as for `coordinate` on its default port]",
)


@click.command("token")
@state_option
def command(state: Path) -> None:
    """Print the token that admits agents.

    Use it to set devices up before the first job. It makes the coordinator's CA if there is none yet.
    """
    state.mkdir(mode=0o700, parents=True, exist_ok=True)
    click.echo(Authority(state).token.reveal())
