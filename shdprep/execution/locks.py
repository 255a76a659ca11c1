"""Locks, so that jobs can share their folders."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from shdprep.derivatives.names import Derivatives
from shdprep.reports.participant import write_participant_report
from shdprep.storage import PARTIAL_SUFFIX


def lock_for(path: Path) -> FileLock:
    """A lock that the system releases when its holder dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path.with_name(f".{path.stem}.lock"), mode=0o666)


@contextmanager
def sole_writer(outputs: Derivatives) -> Iterator[None]:
    """Wait for any other job on this scan, and clear away what a killed one left half written."""
    with lock_for(outputs.status):
        for path in outputs.participant_folder.rglob(f".{outputs.source}_*{PARTIAL_SUFFIX}"):
            rest = path.name.removeprefix(f".{outputs.source}_")
            # Another scan's name may begin with this one's.
            if rest.startswith(("model-", "desc-", "tract-", "quality.", "status.")):
                path.unlink(missing_ok=True)
        yield


def report_in_turn(root: Path, participant: str) -> None:
    """Write a participant's page, which jobs on their other scans may be writing too."""
    with lock_for(root / f"sub-{participant}" / "log" / "report"):
        write_participant_report(root, participant)
