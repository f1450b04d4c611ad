"""The live page, `peerfit status` and the report on real agents, one of which is killed."""

import os
import signal

import pytest

from tests.harness import write_rows


def test_a_killed_agent_is_named_on_the_page_and_its_restart_is_in_the_report(shell, browser):
    write_rows(shell.folder / "rows.csv", 90)
    fit = ("fit", "rows.csv", "--loss", "squared", "--target", "y", "--agents", 3, "--graph", "line", "--out", "out")
    run = shell.peerfit(*fit, "--dashboard", 0, "--method", "adolf-edge", "--tol", 0, "--max-iterations", 10**9)
    url = run.says(r"Dashboard: (\S+)")[1]
    browser.open(url)
    browser.wait_for("document.querySelector('#distance .curve') !== null")

    # The launcher restarts a dead agent within moments, so it is frozen first, for the page to be sure to see it gone.
    pid = shell.pid("out", 2)
    os.kill(pid, signal.SIGSTOP)
    try:
        browser.wait_for_text("#answers", "Waiting for agent 2, which is silent")
        assert browser.texts(".agent.bad text") == ["2"]
        assert "waiting for agent 2, which is silent" in shell.peerfit("status", url).wait().stdout
        stopped_at = run.snapshot()["iteration"]
    finally:
        os.kill(pid, signal.SIGKILL)
    browser.wait_for_text("#events", "restart")
    run.reaches(stopped_at + 10)
    browser.wait_for_text("#legend", "3 iterating")

    run.send(signal.SIGINT)
    browser.wait_for_text("#gone", "run has ended")
    run.process.wait()
    assert browser.problems == []
    browser.open((shell.folder / "out" / "report.html").as_uri())
    assert browser.texts(".answer strong")[0] == "Interrupted"
    assert "Lost touch with agent 2" in browser.texts("#events td")
    assert any("restart" in row and "Agent 2" in row for row in browser.texts("#events tr"))
    assert len(browser.texts(".curve")) == 4
    assert browser.problems == []


def test_an_in_process_run_leaves_a_report_with_its_model(shell, browser):
    write_rows(shell.folder / "rows.csv", 90, columns=("a", "<b>b</b>", "c"))
    fit = ("fit", "rows.csv", "--loss", "squared", "--target", "y", "--agents", 5, "--runtime", "sim", "--out", "out")
    summary = shell.peerfit(*fit, "--graph", "ring", "--json").summary()
    browser.open((shell.folder / "out" / "report.html").as_uri())
    assert browser.texts(".answer strong")[::2] == ["Converged", "5 agents"]
    cells = browser.texts("#estimates td")
    for column, key in enumerate(("coef", "stderr"), 1):
        shown = dict(zip(cells[::6], map(float, cells[column::6]), strict=True))
        assert shown == pytest.approx(summary[key], rel=1e-3)
    assert browser.texts("#distance .curve") == [""]
    assert browser.problems == []
