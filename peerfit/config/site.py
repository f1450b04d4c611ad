"""The settings that belong to one site. They come from the agent's own command line, never from the network."""

from dataclasses import dataclass

from peerfit.config.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class Site(Settings):
    method: str | None = setting(None, str, "Let jobs run this method of your own.", metavar="MODULE:CLASS")
