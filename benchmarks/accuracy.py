"""shdprep beside MRtrix3, judged by the yardstick's scorers."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.bench import FODF, Bench, call, find, print_table, scan_in, shdprep
from benchmarks.peer import csd_in_part
from benchmarks.picture import draw_comparison, windows_mask
from shdprep.datasets.images import Image, read_mask, read_voxels

Row = tuple[str, str, str]


def run(bench: Bench) -> None:
    rows = (row for part in (_phantoms, _siemens, _philips) for row in part(bench))
    print_table(["measure", "MRtrix3", "shdprep"], rows)


def _row(title: str, scores: list[dict[str, float]], *names: str) -> Row:
    peer, ours = ("; ".join(f"{score[name]:g}" for name in names) for score in scores)
    return f"{title}: {'; '.join(names)}", peer, ours


def _phantoms(bench: Bench) -> Iterator[Row]:
    for protocol in ("low", "high"):
        phantom = bench.phantom(protocol)
        mask, out = phantom / "sourcedata" / "mask.nii.gz", bench.scratch / f"{phantom.name}-shd"
        shdprep(phantom, out, *([] if protocol == "low" else ["--streamlines", 0]))
        fodfs = [bench.csd(phantom, mask), find(out, FODF)]
        yield _row(
            f"`{protocol}`", [bench.yardstick("score.py", phantom, f) for f in fodfs], "f1", "angle"
        )
        yield _row(
            f"`{protocol}`, WM against density",
            [_density(phantom, f) for f in fodfs],
            "slope",
            "R²",
        )
        if protocol == "low":
            tracks = fodfs[0].with_name("tracks.tck")
            if not tracks.exists():
                call(
                    "tckgen",
                    fodfs[0],
                    tracks,
                    "-seed_image",
                    mask,
                    "-select",
                    int(1e5 * bench.peer_share),
                )
            scores = [
                bench.yardstick("score.py", phantom, path) for path in (tracks, find(out, "*.tck"))
            ]
            yield _row("`low`, default tractogram", scores, "valid", "bundles_found", "bundles")


def _density(phantom: Path, fodf: Path) -> dict[str, float]:
    mask = read_mask(phantom / "sourcedata" / "mask.nii.gz", Image(fodf).grid)
    true = read_voxels(phantom / "sourcedata" / "fractions.nii.gz", mask)[:, 0]
    found = np.sqrt(4 * np.pi) * read_voxels(fodf, mask)[:, 0]
    return {
        "slope": round(np.polyfit(true, found, 1)[0], 3),
        "R²": round(np.corrcoef(true, found)[0, 1] ** 2, 3),
    }


def _siemens(bench: Bench) -> Iterator[Row]:
    split, out = bench.siemens(), bench.scratch / "siemens-shd"
    mask, image = split / "mask.nii.gz", scan_in(split / "bids").image
    shdprep(split / "bids", out, "--streamlines", 0)
    fodfs = [bench.csd(split / "bids", mask), find(out, FODF)]
    scores = [bench.yardstick("agreement.py", split / "reference", mask, fodf) for fodf in fodfs]
    yield _row("Siemens", scores, "unexplained")
    yield _row("Siemens", scores, "acc", "f1")
    yield _row(
        "Siemens",
        [bench.yardstick("sanity.py", image, mask, f) for f in fodfs],
        "angle",
        "invented",
    )


def _philips(bench: Bench) -> Iterator[Row]:
    bids, out = bench.shared / "data" / "philips", bench.scratch / "philips-shd"
    scan, mask = scan_in(bids), bench.philips_mask()
    shdprep(bids, out)
    shown = windows_mask(Image(scan.image).grid.shape)
    fodfs = [csd_in_part(bench, scan, mask, shown), find(out, FODF)]
    scores = [bench.yardstick("sanity.py", scan.image, mask, fodf) for fodf in fodfs]
    yield _row("Philips", scores, "invented", "in_water", "angle")
    draw_comparison(
        dict(zip(("MRtrix3 CSD", "shdprep"), fodfs, strict=True)), bench.scratch / "glyphs.png"
    )
