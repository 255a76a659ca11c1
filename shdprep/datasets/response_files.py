"""Reading responses from the text files that MRtrix3 writes."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from shdprep.arrays import FloatArray
from shdprep.datasets.text import read_numbers, read_text
from shdprep.dmri.gradients import describe_shells, matching_shells
from shdprep.dmri.responses import RESPONSE_LMAX, TISSUES, Responses
from shdprep.errors import BadDataError, NoInputError
from shdprep.sphere.harmonics import resized


def read_responses(paths: Mapping[str, Path]) -> Responses:
    header = re.search(
        r"^\s*#\s*Shells:\s*(\d+(?:\.\d+)?(?:, ?\d+(?:\.\d+)?)+)", read_text(paths["wm"]), re.M
    )
    if not header:
        raise BadDataError(
            f"{paths['wm']} does not name its shells. "
            "Begin it with a line such as '# Shells: 0,1000'."
        )
    bvals = np.array(header[1].split(","), float)
    wm, gm, csf = tables = [read_numbers(paths[tissue]) for tissue in TISSUES]
    for tissue, table in zip(TISSUES, tables, strict=True):
        if len(table) != len(bvals) or not np.isfinite(table).all() or table[0, 0] <= 0:
            raise BadDataError(
                f"{paths[tissue]} needs a row of finite numbers for each of {len(bvals)} shells, "
                "and a positive b=0 value. Estimate the responses again."
            )
    return Responses(bvals, resized(wm, RESPONSE_LMAX // 2 + 1), gm[:, :1], csf[:, :1])


def response_sets(folder: Path) -> list[dict[str, Path]]:
    """The WM, GM and CSF files in a folder, or in its group/ folder, that differ only by tissue."""
    sets = []
    for wm in sorted([*folder.glob("*wm*.txt"), *folder.glob("group/*wm*.txt")]):
        before, _, after = wm.name.rpartition("wm")
        sets.append({tissue: wm.with_name(before + tissue + after) for tissue in TISSUES})
    if not sets:
        raise NoInputError(
            f"{folder} holds no responses. Give --responses the group/ folder of a group run."
        )
    return sets


def responses_for(folder: Path, bvals: FloatArray) -> Responses:
    """The folder's responses for these shells, from the set with the fewest others."""
    stored = [read_responses(paths) for paths in response_sets(folder)]
    fitting = [(r, rows) for r in stored if (rows := matching_shells(bvals, r.bvals)) is not None]
    fewest = min((len(responses.bvals) for responses, _ in fitting), default=0)
    closest = [
        responses.select(rows) for responses, rows in fitting if len(responses.bvals) == fewest
    ]
    if len(closest) != 1:
        present = "; ".join(describe_shells(responses.bvals) for responses in stored)
        raise BadDataError(
            f"{folder} has {len(closest)} sets of responses for {describe_shells(bvals)} (it has "
            f"{present}), and one is needed. Give --responses a folder made from such scans."
        )
    return closest[0]
