"""Where messages go: the console shows progress, and a log file holds every detail."""

import logging
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOG = logging.getLogger("shdprep")


class _Console(logging.StreamHandler):
    def __init__(self, verbose: bool, source: str) -> None:
        super().__init__(sys.stderr)
        self.source = source
        if not verbose:
            self.setLevel(logging.INFO)
            self.addFilter(logging.Filter("shdprep"))

    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname}: " if record.levelno >= logging.WARNING else ""
        source = f"[{self.source}] " if self.source else ""
        return f"{time.strftime('%H:%M:%S')} {source}{level}{super().format(record)}"


def new_run_name() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"


def log_to_console(*, verbose: bool, source: str = "") -> None:
    LOG.handlers, LOG.propagate = [_Console(verbose, source)], False
    LOG.setLevel(logging.DEBUG)
    # On a full disk, a line that cannot be logged must not print a traceback of its own.
    logging.raiseExceptions = False


@contextmanager
def log_to_file(path: Path, source: str) -> Iterator[None]:
    """Append to `path`, which a participant's scans share."""
    path.parent.mkdir(parents=True, exist_ok=True)
    handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    layout = "%(asctime)s [%(source)s] %(levelname)s %(message)s"
    handler.setFormatter(logging.Formatter(layout, defaults={"source": source}))
    LOG.addHandler(handler)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        with suppress(OSError):
            handler.close()
