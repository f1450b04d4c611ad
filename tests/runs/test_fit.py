"""`peerfit fit` and `peerfit demo`, as a user runs them."""

import json
import os
import pty
import re
import signal
import socket
import stat
import subprocess
import sys

import pytest

from peerfit.optim.methods.registry import METHODS
from peerfit_coordinator import demo
from tests.harness import BIN, ENDLESS, is_running, result_of, wait_until, write_rows


def test_the_demo_matches_the_centralized_fit(shell):
    summary = shell.peerfit("demo", "--json").summary()
    assert summary["method"] == "adolf-local"
    assert (summary["status"], summary["agents"], summary["rows"]) == ("converged", 20, 20190)
    assert summary["coef"] == pytest.approx(demo.centralized_fit(), rel=1e-5)
    assert min(summary[key] for key in ("iterations", "seconds", "exchanges", "messages", "bytes")) > 0
    out = shell.folder / "demo-run"
    assert {"model.json", "metrics.csv", "report.html"} <= {path.name for path in out.iterdir()}
    pids = {shell.pid(out, agent) for agent in range(20)}
    assert len(pids) == 20
    assert not any(map(is_running, pids))
    assert {(out / f"agents/{agent}/model.json").read_text() for agent in range(20)} == {
        (out / "model.json").read_text()
    }


@pytest.mark.parametrize("method", list(METHODS))
def test_both_runtimes_give_the_same_bits(fit, method):
    network = ("--graph", "er:0.6", "--agents", 5, "--split", "sorted")
    flags = ("--method", method, *network, "--tol", 0, "--max-iterations", 40)
    sockets, in_process = (fit(*flags, "--runtime", runtime) for runtime in ("grpc", "sim"))
    assert result_of(sockets.summary(3)) == result_of(in_process.summary(3))
    assert sockets.summary(3)["status"] == "max-iterations"


def test_one_agent_needs_no_network(fit):
    assert fit("--agents", 1).summary()["coef"] == pytest.approx(fit("--runtime", "sim").summary()["coef"], rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--target", "yy"], "'y'"),
        (["--agents", "201"], "200"),
        (["--graph", "apart.txt"], "connected"),
        (["--loss", "poisson"], "needs counts"),
        (["--tol", "-1"], "--tol"),
        (["--resume", "--out", "nowhere"], "no unfinished run"),
    ],
)
def test_bad_input_gets_one_sentence_and_leaves_nothing(fit, shell, flags, cause):
    (shell.folder / "apart.txt").write_text("0 1\n2 3\n")
    assert cause in fit(*flags).wait(2).stderr.splitlines()[-1]
    assert not [path for path in shell.folder.iterdir() if path.is_dir()]


def test_the_dashboard_can_outlive_the_run_until_a_signal(fit, shell):
    flags = ("--runtime", "sim", "--dashboard", 0, "--out", "out")
    run = fit(*flags, env={"PEERFIT_LINGER": "3600"})
    run.says("Results are in")
    assert json.loads(run.stdout)["status"] == "converged"
    assert (shell.folder / "out/model.json").exists()
    assert b'peerfit_status{status="converged"} 1.0' in run.fetch("metrics")
    run.send(signal.SIGTERM).wait(0)
    assert "stays up" in fit(*flags, "--overwrite", env={"PEERFIT_LINGER": "0.1"}).wait().stderr


def test_a_missing_file_is_named(shell):
    assert "absent.csv" in shell.peerfit("fit", "absent.csv", "--loss", "squared", "--target", "y").wait(2).stderr


def test_a_busy_port_is_named(fit):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        assert str(port) in fit("--dashboard", port).wait(2).stderr


def test_results_are_replaced_only_when_asked_and_only_by_results(fit, shell):
    model = shell.folder / "out/model.json"
    fit("--runtime", "sim", "--out", "out").wait()
    first = model.read_text()
    assert "--overwrite" in fit("--out", "out").wait(2).stderr
    fit("--out", "out", "--overwrite", "--loss", "poisson").wait(2)
    assert model.read_text() == first
    fit("--runtime", "sim", "--out", "out", "--overwrite", "--l2", 1).wait()
    assert model.read_text() != first


@pytest.mark.parametrize("runtime", ["grpc", "sim"])
def test_a_diverging_run_says_so(fit, shell, runtime):
    run = fit("--method", "extra", "--constants", "alpha=50", "--runtime", runtime, "--out", "out")
    assert (run.summary(3)["status"], run.summary(3)["coef"]) == ("diverged", None)
    assert "diverged" in run.stderr
    assert (shell.folder / "out/report.html").exists()
    assert not (shell.folder / "out/model.json").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_agent_outlives_the_launcher(fit, shell, number):
    run = fit(*ENDLESS, "--out", "out")
    run.reaches(5)
    pids = [shell.pid("out", agent) for agent in range(4)]
    os.kill(pids[0], signal.SIGSTOP)
    run.send(number)
    if number == signal.SIGINT:
        assert run.summary(3)["status"] == "interrupted"
        assert not any(map(is_running, pids))
    wait_until(lambda: not any(map(is_running, pids)), "the agents to end")


def test_secrets_are_private_and_in_no_log(fit, shell):
    run = fit("--out", "out", "--log-format", "json").wait()
    out = shell.folder / "out"
    secrets = [*out.rglob("key.pem"), *out.rglob("token")]
    assert len(secrets) == 6
    assert {stat.S_IMODE(path.stat().st_mode) for path in secrets} == {0o600}
    logs = run.stderr + "".join(path.read_text() for path in out.rglob("log"))
    assert not re.search("pf1-|PRIVATE KEY", logs + run.stdout + (out / "report.html").read_text())
    assert all({"time", "level", "message"} <= json.loads(line).keys() for line in logs.splitlines())


def test_a_proxy_setting_does_not_capture_local_traffic(fit):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        proxy = f"http://127.0.0.1:{closed.getsockname()[1]}"
        fit(env={"http_proxy": proxy, "https_proxy": proxy, "grpc_proxy": proxy, "no_proxy": ""}).wait()


def test_an_agent_imports_nothing_heavy():
    code = "import sys, peerfit_agent.cli; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "numpy" in loaded
    assert not loaded & {"click", "matplotlib", "networkx", "pandas", "peerfit_coordinator", "rich", "scipy", "sklearn"}


def test_a_run_whose_terminal_closes_ends_as_interrupted(shell):
    write_rows(shell.folder / "rows.csv", 30)
    window, terminal = pty.openpty()
    flags = ["--loss", "squared", "--target", "y", "--agents", 2, "--graph", "line", "--out", "out", *ENDLESS]
    command = list(map(str, [BIN / "peerfit", "fit", "rows.csv", *flags]))
    run = subprocess.Popen(
        command, cwd=shell.folder, env=os.environ | {"TERM": "xterm"}, stdout=terminal, stderr=terminal
    )
    try:
        os.close(terminal)
        wait_until(lambda: b"iteration" in os.read(window, 65536), "the live line")
        os.close(window)
        run.send_signal(signal.SIGHUP)
        assert run.wait(60) == 3
    finally:
        run.kill()
