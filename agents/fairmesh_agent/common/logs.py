"""Sets up logging."""

import logging
import sys

import structlog

from fairmesh_agent.common.text import abridged

LEVELS = ("debug", "info", "warning", "error")


def configure_logging(level: str = "info") -> None:
    """Send structlog's lines to standard error. Values are quoted, so a peer's text cannot steer a terminal."""
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            lambda _logger, _level, fields: {key: abridged(value) for key, value in fields.items()},
            structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), repr_native_str=True, sort_keys=False),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        # The stream is looked up for each line, because a live progress display swaps it.
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )
