"""The `shdprep-simulate` command: a small BIDS dataset to try shdprep on."""

import logging
import sys
from pathlib import Path

from shdprep.cli.arguments import Parser, absolute_path, number
from shdprep.cli.main import exit_code_of
from shdprep.errors import CannotCreateError

LOG = logging.getLogger("shdprep")
NAME = "Heads simulated by shdprep"


def main(arguments: list[str] | None = None) -> int:
    parser = Parser(prog="shdprep-simulate", description="Write a BIDS dataset of simulated heads.")
    parser.add_argument("bids_dir", type=absolute_path)
    parser.add_argument("--participants", type=number(int, 1), default=1, metavar="N")
    parser.add_argument("--size", type=number(int, 12, 96), default=32, help="voxels along a side")
    parser.add_argument(
        "--shells", type=number(float, 100), nargs="+", default=[1000.0], metavar="B"
    )
    parser.add_argument("--directions", type=number(int, 6, 500), default=30, help="in each shell")
    parser.add_argument("--snr", type=number(float, 1), default=30.0)
    parser.add_argument("--seed", type=number(int, 0), default=0)
    return exit_code_of(lambda: _simulate(**vars(parser.parse_args(arguments))))


def _simulate(
    bids_dir: Path,
    participants: int,
    size: int,
    shells: list[float],
    directions: int,
    snr: float,
    seed: int,
) -> int:
    import numpy as np

    from shdprep.datasets.text import read_json
    from shdprep.derivatives.raw import write_raw_description, write_raw_scan
    from shdprep.simulation.acquisition import even_table
    from shdprep.simulation.brain import folded_brain
    from shdprep.simulation.phantom import scan_anatomy

    description = bids_dir / "dataset_description.json"
    ours = description.exists() and read_json(description).get("Name") == NAME
    if bids_dir.exists() and any(bids_dir.iterdir()) and not ours:
        raise CannotCreateError(f"{bids_dir} is not empty. Give a new folder.")
    write_raw_description(bids_dir, NAME)
    table = even_table(sorted(set(shells)), directions)
    for index in range(1, participants + 1):
        rng = np.random.default_rng([seed, index])
        brain = folded_brain(size, rng)
        phantom = scan_anatomy(brain.anatomy, brain.mask, table, snr=snr, rng=rng)
        signal = np.rint(phantom.signal).astype(np.int16)
        write_raw_scan(bids_dir, f"sub-{index:02d}", signal, np.diag([2.5, 2.5, 2.5, 1]), table)
    LOG.info("Wrote %d simulated participant(s) to %s.", participants, bids_dir)
    return 0


if __name__ == "__main__":
    sys.exit(main())
