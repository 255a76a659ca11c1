"""The official BIDS validator, run offline on the names and sidecars of the selected scans."""

import json
import logging
import os
import subprocess
from importlib import resources
from pathlib import Path
from typing import Any

from deno import find_deno_bin

from shdprep.datasets.scans import Scan
from shdprep.datasets.text import read_json
from shdprep.errors import InvalidBidsError, ShdprepError

LOG = logging.getLogger("shdprep")
DESCRIPTION = "dataset_description.json"
# Images and tables stand empty in the copy: their own readers know more forms, and say more.
CHECKED_ON_READING = ("EMPTY_FILE", "BVEC", "BVAL", "B_FILE", "VOLUME_COUNT", "NIFTI", "GZ_")
CURE = "Correct it, or pass --skip-bids-validation."


class Validation:
    def __init__(self, root: Path, scans: list[Scan], scratch: Path) -> None:
        self.root, self.scans, self.copy = root, scans, scratch

    def faults(self) -> dict[str, ShdprepError]:
        """Each scan's fault, by source. A fault of the whole dataset is raised."""
        if not self.scans:
            return {}
        if not os.path.lexists(self.root / DESCRIPTION):
            raise InvalidBidsError(
                f"{self.root / DESCRIPTION} is missing. Write one with a Name and a BIDSVersion, "
                "or pass --skip-bids-validation."
            )
        self._copy(self.root / DESCRIPTION)
        faults: dict[str, ShdprepError] = {}
        users: dict[Path, list[str]] = {}
        for scan in self.scans:
            try:
                for path in filter(os.path.lexists, [scan.image, *scan.tables, *scan.sidecars]):
                    self._copy(path)
                    users.setdefault(path, []).append(scan.source)
            except ShdprepError as error:
                faults[scan.source] = error
        for issue in self._errors():
            path = self.root / issue.get("location", "").lstrip("/")
            detail = " ".join(
                str(issue.get(key, "")) for key in ("code", "subCode", "issueMessage")
            )
            fault = InvalidBidsError(
                f"{path} is not valid BIDS: {' '.join(detail.split())}. {CURE}"
            )
            if path.name == DESCRIPTION:
                raise fault
            for source in users.get(path, []):
                faults.setdefault(source, fault)
        return faults

    def _copy(self, path: Path) -> None:
        target = self.copy / path.relative_to(self.root)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(json.dumps(read_json(path)) if path.suffix == ".json" else "")

    def _errors(self) -> list[dict[str, Any]]:
        bundle = resources.files("bids_validator_deno") / "bids-validator.js"
        report = self.copy.with_suffix(".json")
        # Deno grants nothing that is not named, so the validator has no network.
        command = [find_deno_bin(), "run", "--no-config", "--allow-read", "--allow-env"]
        command += [f"--allow-write={str(report).replace(',', ',,')}", str(bundle), str(self.copy)]
        command += ["--ignoreNiftiHeaders", "--format", "json", "--outfile", str(report)]
        environment = {"DENO_DIR": str(self.copy.with_name("deno")), "DENO_NO_UPDATE_CHECK": "1"}
        run = subprocess.run(
            command, env=os.environ | environment, stdin=subprocess.DEVNULL, capture_output=True
        )
        try:
            issues = json.loads(report.read_bytes())["issues"]["issues"]
        except (OSError, ValueError):
            # Its JavaScript engine reserves more address space than `ulimit -v` may allow.
            LOG.warning("The BIDS validator could not run (exit %d); going on.", run.returncode)
            LOG.debug("%s", run.stderr.decode(errors="replace"))
            return []
        return [
            issue
            for issue in issues
            if issue.get("severity") == "error"
            and not any(part in issue["code"] for part in CHECKED_ON_READING)
        ]
