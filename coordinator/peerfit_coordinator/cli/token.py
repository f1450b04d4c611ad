"""`peerfit token`."""

from pathlib import Path

import click

from peerfit_coordinator.server.authority import Authority, default_folder
from peerfit_protos.addresses import COORDINATOR_PORT


@click.command("token")
@click.option("--state", type=Path, metavar="DIR", help="The coordinator's --state.  [default: as for `coordinate`]")
def command(state: Path | None) -> None:
    """Print the token that admits agents.

    Use it to set devices up before the first job. It makes the coordinator's CA if there is none yet.
    """
    folder = state or default_folder(COORDINATOR_PORT)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    click.echo(Authority(folder).token.reveal())
