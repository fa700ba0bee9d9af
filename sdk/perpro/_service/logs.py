"""The servers' log: one JSON object a line on standard error, with no secret or voucher in it."""

import logging
import re
import sys
import traceback

import structlog
from aiohttp.http_exceptions import HttpProcessingError
from structlog.typing import EventDict, WrappedLogger

_SENSITIVE = re.compile(r"eyJ[\w-]{10,}[\w.~-]*|(?i:basic) [A-Za-z0-9+/=]{8,}|[0-9a-f]{64}|whsec_\S{20,44}")


def configure_logging() -> None:
    """Send our own records and those of libraries through the same filters."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            processors=[
                structlog.stdlib.add_log_level,
                structlog.processors.TimeStamper(fmt="iso", key="time"),
                _trace_without_text,
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                _render,
            ]
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.INFO, force=True)
    logging.getLogger("alembic").setLevel(logging.WARNING)
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    structlog.configure(
        processors=[structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs an error for each request that is not HTTP, with which anyone could fill the disk."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def scrub(text: str) -> str:
    """A last line of defence: what looks like a token, a Basic header or a secret, wherever it was typed."""
    return _SENSITIVE.sub("[withheld]", text) if len(text) > 12 else text  # nothing shorter can match


def _render(logger: WrappedLogger, level: str, event: EventDict) -> str:
    return scrub(str(structlog.processors.JSONRenderer()(logger, level, event)))


def _trace_without_text(logger: WrappedLogger, level: str, event: EventDict) -> EventDict:
    """Log an exception's type and place. Its text may quote the input, as aiohttp's does for a bad header."""
    given = event.pop("exc_info", None)
    error = given[1] if isinstance(given, tuple) else given if isinstance(given, BaseException) else None
    if error is not None:
        event["error"] = type(error).__name__
        if error.__cause__ is not None:
            event["cause"] = type(error.__cause__).__name__
        event["trace"] = [f"{frame.filename}:{frame.lineno}" for frame in traceback.extract_tb(error.__traceback__)]
    return event
