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
from peerfit_coordinator.monitor.allowed_hosts import AllowedHosts
from peerfit_coordinator.monitor.dashboard import MOST_CLIENTS, serve
from tests.coordinator.monitor.scripted import HOSTILE_NAMES, ScriptedRun


@pytest.fixture
def run():
    run = ScriptedRun(["a", "b", *HOSTILE_NAMES])
    run.converge(ticks=10)
    run.monitor.set_present("b", False)
    run.monitor.event("fault", f"{HOSTILE_NAMES[2]} saw b go.")
    run.tick(each={"a": {"waiting_for": ("b",), "waited": 4, "latency": {"b": 0.02}, "relayed": ("b",)}})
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
    assert [samples["peerfit_link_relayed", *ends] for ends in ("ab", ("b", HOSTILE_NAMES[0]))] == [1, 0]
    assert [samples["peerfit_agent_up", name] for name in run.names] == [1, 0, 1, 1, 1, 1, 1]
    assert [samples["peerfit_agent_holding_up", name] for name in "ab"] == [0, 1]
    assert ("peerfit_remaining_seconds",) not in samples


def test_the_server_is_read_only_and_serves_no_files(run):
    assert [request(run, "/", method)[0] for method in ("POST", "PUT", "DELETE")] == [501] * 3
    assert [request(run, path)[0] for path in ("/assets/page.css", "/../monitor.py")] == [404] * 2
    assert request(run, "/metrics", "HEAD") == (200, "")


@pytest.mark.parametrize("interface", ["127.0.0.1", "0.0.0.0"])
def test_only_known_host_names_are_answered(interface, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "Pi4.lan")
    monkeypatch.setenv("PEERFIT_DASHBOARD_HOSTS", "coordinator, Fits.example:8080,")
    answered = ["localhost:80", "[::1]:80", "127.0.0.2", "pi4.lan", "PI4.local.:80", "coordinator:8080", "fits.example"]
    refused = ["rebound.test", "localhost.test", "127.0.0.1.test", "pi4.lan.test", "sub.fits.example", "[", ""]
    run = ScriptedRun()
    with serve(run.monitor, interface, 0) as url:
        run.port = urlsplit(url).port
        assert [host for host in answered + refused if request(run, "/metrics", Host=host)[0] == 200] == answered
        code, text = request(run, "/", Host="rebound.test")
    assert code == 403
    assert "PEERFIT_DASHBOARD_HOSTS" in text


def test_the_name_that_the_dashboard_listens_on_is_answered():
    assert "fits.example:8080" in AllowedHosts("fits.example")
    assert "fits.example:8080" not in AllowedHosts("0.0.0.0")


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


def test_status_prints_the_snapshot_with_names_as_text(run, capsys):
    status(run.url)
    out = capsys.readouterr().out
    assert out.startswith(run.monitor.headline())
    assert "1 silent" in out
    assert "a and b relayed 20 ms" in " ".join(out.split())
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
