"""The agent's flags that are made from the fields of `Site`."""

import argparse
from dataclasses import fields

from peerfit.config.settings import flag
from peerfit.config.site import Site


def add_site_flags(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    group = parser.add_argument_group("this site's own settings")
    declared = {field.name: field.metadata["setting"] for field in fields(Site)}
    return [group.add_argument(flag(name), metavar=each.metavar, help=each.help) for name, each in declared.items()]


def site_from_flags(options: argparse.Namespace) -> Site:
    given = {field.name: getattr(options, field.name) for field in fields(Site)}
    return Site(**{name: value for name, value in given.items() if value is not None})
