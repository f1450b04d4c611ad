"""The dashboard over HTTP, and `peerfit status` as its client."""

import json
import socket
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from peerfit.errors import AgentError, InputError
from peerfit_coordinator.cli.status import command
from peerfit_coordinator.monitor.dashboard import MOST_CLIENTS, serve
from tests.coordinator.monitor.scripted import HOSTILE_NAMES, ScriptedRun


@pytest.fixture
def run():
    run = ScriptedRun(["a", "b", *HOSTILE_NAMES])
    run.converge(ticks=10)
    run.monitor.set_present("b", False)
    run.monitor.event("fault", f"{HOSTILE_NAMES[2]} saw b go.")
    run.tick(each={"a": {"waiting_for": ("b",), "waited": 4, "latency": {"b": 0.02}}})
    with serve(run.monitor, "127.0.0.1", 0) as url:
        run.url, run.port = url, urlsplit(url).port
        yield run


def request(run, path, method="GET", **headers):
    with closing(HTTPConnection("127.0.0.1", run.port, timeout=30)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def status(*arguments):
    command.main(list(arguments), standalone_mode=False)


def test_metrics_parse_and_keep_the_conventions(run):
    families = list(text_string_to_metric_families(request(run, "/metrics")[1]))
    samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert all(family.name.startswith("peerfit_") and family.documentation for family in families)
    assert all(s.name.endswith("_total") == (f.type == "counter") for f in families for s in f.samples)
    assert samples["peerfit_iterations_total",] == 100
    assert samples["peerfit_distance_ratio",] == pytest.approx(0.1)
    assert samples["peerfit_status", "iterating"] == 1
    assert samples["peerfit_events_total", "fault"] == 2
    assert samples["peerfit_link_round_trip_seconds", "a", "b"] == 0.02
    assert [samples["peerfit_agent_up", name] for name in run.names] == [1, 0, 1, 1, 1, 1, 1]
    assert [samples["peerfit_agent_holding_up", name] for name in "ab"] == [0, 1]
    assert ("peerfit_remaining_seconds",) not in samples


def test_the_server_is_read_only_and_serves_no_files(run):
    assert [request(run, "/", method)[0] for method in ("POST", "PUT", "DELETE")] == [501] * 3
    assert [request(run, path)[0] for path in ("/assets/page.css", "/../board.py")] == [404] * 2
    assert request(run, "/metrics", "HEAD") == (200, "")


def test_on_loopback_only_this_machines_names_are_answered(run):
    hosts = {
        "localhost:80": 200,
        "[::1]:80": 200,
        "127.0.0.1": 200,
        "rebound.test": 403,
        "localhost.test": 403,
        "[": 403,
    }
    assert {host: request(run, "/picture.json", Host=host)[0] for host in hosts} == hosts


def test_idle_clients_are_dropped_to_make_room(run):
    with ExitStack() as stack:
        address = ("127.0.0.1", run.port)
        idle = [stack.enter_context(socket.create_connection(address, timeout=5)) for _ in range(MOST_CLIENTS)]
        assert request(run, "/picture.json")[0] == 200
        assert idle[0].recv(1) == b""


def test_a_busy_or_impossible_port_is_bad_input(run):
    with pytest.raises(InputError, match=f"Port {run.port} is busy"), serve(run.monitor, "127.0.0.1", run.port):
        pass
    with pytest.raises(InputError, match="cannot listen"), serve(run.monitor, "127.0.0.1", 70_000):
        pass


def test_status_prints_the_picture_with_names_as_text(run, capsys):
    status(run.url)
    out = capsys.readouterr().out
    assert out.startswith(run.monitor.headline())
    assert "1 silent" in out
    assert "20 ms" in out
    assert HOSTILE_NAMES[1] in out
    assert "\x1b" not in out


@pytest.mark.parametrize("form", ["{}", ":{}", "localhost:{}", "http://127.0.0.1:{}/"])
def test_status_takes_any_form_of_address_and_ignores_a_proxy(run, form, capsys, monkeypatch):
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:1")
    status(form.format(run.port), "--json")
    assert json.loads(capsys.readouterr().out) == json.loads(json.dumps(run.monitor.snapshot()))


def test_status_says_what_is_wrong_with_an_address(run, monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(AgentError, match="No dashboard answers"):
            status(str(unused.getsockname()[1]))
    with pytest.raises(InputError, match="not a dashboard's address"):
        status("localhost:eighty")
    for snapshot, message in (({"version": 2, "headline": ""}, "newer peerfit"), ([], "not a peerfit dashboard")):
        monkeypatch.setattr(run.monitor, "snapshot", lambda snapshot=snapshot: snapshot)
        with pytest.raises(InputError, match=message):
            status(run.url)
