"""Prints the interface of whichever peerfit is on the path, as facts that a later version must keep."""

import contextlib
import inspect
import io
import json
import re

import click

import peerfit
import peerfit_agent.cli
import peerfit_coordinator.cli
from peerfit_protos.v1 import agent_pb2, coordinator_pb2


def commands():
    group = peerfit_coordinator.cli.peerfit
    context = click.Context(group)
    for name in group.list_commands(context):
        params = group.get_command(context, name).params
        for index, _ in enumerate(param for param in params if isinstance(param, click.Argument)):
            yield f"peerfit {name}: argument {index}"
        for option in (param for param in params if isinstance(param, click.Option)):
            for flag in option.opts:
                yield f"peerfit {name} {flag}{'' if option.is_flag else ' VALUE'}"
                yield from (f"peerfit {name} {flag} {choice}" for choice in getattr(option.type, "choices", ()))


def agent_flags():
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        peerfit_agent.cli.main(["--help"])
    for flag, value in re.findall(r"^  (--[\w-]+)( \S)?", text.getvalue(), re.MULTILINE):
        yield f"peerfit-agent {flag}{' VALUE' if value else ''}"


def python_names():
    for name in peerfit.__all__:
        yield f"peerfit.{name}"
        item = getattr(peerfit, name)
        if inspect.isfunction(item):
            yield from arguments(name, item)
        elif inspect.isclass(item):
            bases = (base.__name__ for base in item.__mro__)
            yield from (f"{name} is a {base}" for base in bases if base in (*peerfit.__all__, "ValueError"))
            for member in (member for member in dir(item) if not member.startswith("_")):
                yield f"{name}.{member}"
                if inspect.isfunction(method := getattr(item, member)):
                    yield from arguments(f"{name}.{member}", method)


def arguments(name, function):
    for index, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is not parameter.VAR_KEYWORD:  # user_program.py passes each of those
            yield f"{name}({parameter.name}=)"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name}) at position {index}"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}) is optional"


def protocol():
    for file in (agent_pb2.DESCRIPTOR, coordinator_pb2.DESCRIPTOR):
        for service in file.services_by_name.values():
            for rpc in service.methods:
                streams = f"streams: {rpc.client_streaming}, {rpc.server_streaming}"
                yield f"rpc {rpc.full_name}({rpc.input_type.full_name}) {rpc.output_type.full_name}; {streams}"
        for message in file.message_types_by_name.values():
            yield from (f"field {field.full_name} = {field.number}, type {field.type}" for field in message.fields)


if __name__ == "__main__":
    homes = [module.__file__ for module in (peerfit, peerfit_agent.cli, peerfit_coordinator.cli, agent_pb2)]
    facts = {part.__name__: list(part()) for part in (commands, agent_flags, python_names, protocol)}
    print(json.dumps({"homes": homes, "facts": facts}))
