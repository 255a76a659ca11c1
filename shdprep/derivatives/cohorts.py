"""Finished scans, sorted into cohorts that share their shells."""

from dataclasses import dataclass
from pathlib import Path

from shdprep.datasets.response_files import read_responses
from shdprep.datasets.scans import Scan
from shdprep.derivatives.names import Derivatives, response_paths
from shdprep.derivatives.status import DONE, read_status
from shdprep.dmri.gradients import matching_shells, shell_labels


@dataclass(frozen=True)
class Member:
    scan: Scan
    outputs: Derivatives
    fingerprint: str


@dataclass(frozen=True)
class Cohort:
    """`input_shells` are those that its model reads, or None if it gets no model."""

    root: Path
    shells: tuple[float, ...]
    members: tuple[Member, ...]
    input_shells: tuple[float, ...] | None = None

    @property
    def label(self) -> str:
        return "".join(shell_labels(self.shells))

    @property
    def responses(self) -> dict[str, Path]:
        return response_paths(self.root / "group", f"acq-{self.label}")

    def file(self, ending: str) -> Path:
        return self.root / "group" / f"acq-{self.label}_model-shd_{ending}"


def gather_cohorts(scans: list[Scan], root: Path) -> list[Cohort]:
    groups: dict[tuple[float, ...], list[Member]] = {}
    for scan in scans:
        outputs = Derivatives(root, scan.source)
        status = read_status(outputs.status)
        if not status or status.state != DONE:
            continue
        own = tuple(read_responses(outputs.responses).bvals.tolist())
        alike = (
            key for key in groups if len(key) == len(own) and matching_shells(own, key) is not None
        )
        groups.setdefault(next(alike, own), []).append(Member(scan, outputs, status.fingerprint))
    return [Cohort(root, shells, tuple(members)) for shells, members in groups.items()]
