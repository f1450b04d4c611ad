"""Logs on stderr, for people or as JSON lines. Every part of peerfit logs to the logger named "peerfit"."""

import json
import logging

FORMATS = ("text", "json")


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        # Names come from users and peers; none may forge a line or steer the terminal.
        message = "".join(char if char.isprintable() else repr(char)[1:-1] for char in record.message)
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{message}"


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": self.formatTime(record, "%Y-%m-%dT%H:%M:%S%z"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def start_logging(log_format: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter() if log_format == "json" else _TextFormatter())
    logger = logging.getLogger("peerfit")
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)
    logger.propagate = False
