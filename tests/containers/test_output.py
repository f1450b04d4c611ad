"""What a Compose user sees of the coordinator's log."""

import json
import logging

from deploy.compose import output


def test_the_log_is_short_has_no_invitation_and_ends_with_the_report(monkeypatch, caplog):
    monkeypatch.setattr(output, "log", logging.getLogger(__name__))
    caplog.set_level(logging.INFO, __name__)
    shown = ["iteration 9", "iteration 80; waiting for agent a-agent-1", "iteration 80; waiting for agent a-agent-2"]
    hidden = ["iteration 1,200, distance 5.9e-05, about 53 s left", "Each joins with this command, and its own data:"]
    forwarded = output.Output()
    for messages in [*shown, *hidden], [*shown, "Results are in /results/peerfit-run-2"]:  # before and after a restart
        forwarded.follow(json.dumps({"level": "info", "message": message}) for message in messages)
    forwarded.conclude()
    folder = "./results/peerfit-run-2"
    assert caplog.messages == [*shown, *shown, f"Results are in {folder}", f"The report is {folder}/report.html"]
