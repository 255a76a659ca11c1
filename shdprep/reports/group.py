"""The cohort's table and page."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from shdprep.datasets.scans import entities
from shdprep.derivatives.status import SKIPPED, STARTED, Status, read_statuses
from shdprep.dmri.gradients import shell_labels
from shdprep.reports.outliers import MEASURES, rank_outliers
from shdprep.reports.pages import write_page, write_table
from shdprep.reports.participant import gradient_verdict, stored_quality

COLUMNS = (
    "source",
    "participant_id",
    "state",
    "outlier_score",
    "reasons",
    "shells",
    "gradient_check",
    *(measure.column for measure in MEASURES),
    "warnings",
)


def write_group_report(root: Path, expected: Sequence[str] = ()) -> Path:
    """Cover every scan with a status under `root`, and list the `expected` ones that have none."""
    statuses = {source: Status(source, STARTED, "It has not been run.") for source in expected}
    statuses |= {status.source: status for status in read_statuses(root)}
    finished, failures = [], []
    for source, status in sorted(statuses.items()):
        participant = f"sub-{entities(source)['sub']}"
        row = {"source": source, "participant_id": participant}
        row["page"] = f"{participant}.html" if (root / f"{participant}.html").exists() else ""
        if quality := stored_quality(root, status):
            finished.append(row | {"state": status.state} | _figures(quality))
        elif status.state != SKIPPED:
            state = "failed" if status.exit_code else "unfinished"
            failures.append(
                row | {"state": state, "reasons": status.message or "Its results are missing."}
            )
    ranked = rank_outliers(finished)
    write_table(root / "group" / "quality.tsv", ranked + failures, COLUMNS)
    write_page(root / "group.html", "group.html", ranked=ranked, failures=failures)
    return root / "group.html"


def _figures(quality: dict[str, Any]) -> dict[str, Any]:
    check = quality["GradientCheck"]
    return {
        "shells": " ".join(shell_labels(quality["Shells"])),
        "gradient_check": gradient_verdict(quality),
        "coherence_gain": 1.0 if check["Fixed"] else check["CoherenceGain"],
        "snr": quality["SNR"],
        "residual_over_noise": quality["ResidualOverNoise"],
        "outlying_volumes": len(quality["OutlyingVolumes"]),
        **{f"{tissue}_ml": volume for tissue, volume in quality["TissueVolumes"].items()},
        "crossing_share": quality["CrossingShare"],
        "mean_length_mm": quality["StreamlineLengths"].get("mean"),
        "warnings": len(quality["Warnings"]),
    }
