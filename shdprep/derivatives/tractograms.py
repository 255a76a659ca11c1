"""Tractogram files, written as the streamlines arrive."""

import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.streamlines import Field, LazyTractogram, TrkFile

from shdprep.datasets.images import Grid
from shdprep.dmri.grid import voxel_sizes
from shdprep.tractography.streamlines import Batch

TCK_HEADER_BYTES = 128


def write_tractogram(path: Path, batches: Iterable[Batch], grid: Grid) -> None:
    """The format follows the suffix: .tck, .trk or .trx."""
    {".tck": _write_tck, ".trk": _write_trk, ".trx": _write_trx}[path.suffix](path, batches, grid)


def _write_tck(path: Path, batches: Iterable[Batch], _: Grid) -> None:
    # nibabel's writer takes a streamline at a time, which costs as much as tracking it.
    count = 0
    with path.open("wb") as stream:
        stream.seek(TCK_HEADER_BYTES)
        for batch in batches:
            parted = np.insert(batch.points, np.cumsum(batch.lengths), np.nan, axis=0)
            stream.write(parted.astype("<f4").tobytes())
            count += len(batch.lengths)
        stream.write(np.full(3, np.inf, "<f4").tobytes())
        stream.seek(0)
        fields = ["datatype: Float32LE", f"count: {count}", f"file: . {TCK_HEADER_BYTES}"]
        stream.write("\n".join(["mrtrix tracks", *fields, "END\n"]).encode())


def _write_trk(path: Path, batches: Iterable[Batch], grid: Grid) -> None:
    header = {
        Field.VOXEL_TO_RASMM: grid.stored_affine,
        Field.VOXEL_SIZES: voxel_sizes(grid.stored_affine),
        Field.DIMENSIONS: grid.stored_shape,
        Field.VOXEL_ORDER: "".join(nib.orientations.aff2axcodes(grid.stored_affine)),
    }
    lines = (line for batch in batches for line in batch.lines())
    TrkFile(LazyTractogram(lambda: lines, affine_to_rasmm=np.eye(4)), header).save(str(path))


def _write_trx(path: Path, batches: Iterable[Batch], grid: Grid) -> None:
    # trx-python builds a file in temporary copies that grow with the tractogram.
    count = points = 0
    with zipfile.ZipFile(path, "w") as archive, tempfile.TemporaryFile(dir=path.parent) as offsets:
        offsets.write(np.zeros(1, "<u8").tobytes())
        with archive.open(zipfile.ZipInfo("positions.3.float32"), "w", force_zip64=True) as member:
            for batch in batches:
                member.write(batch.points.astype("<f4").tobytes())
                offsets.write((points + np.cumsum(batch.lengths)).astype("<u8").tobytes())
                count, points = count + len(batch.lengths), points + len(batch.points)
        offsets.seek(0)
        with archive.open(zipfile.ZipInfo("offsets.uint64"), "w", force_zip64=True) as member:
            shutil.copyfileobj(offsets, member)
        header = {
            "DIMENSIONS": grid.stored_shape,
            "VOXEL_TO_RASMM": grid.stored_affine.tolist(),
            "NB_VERTICES": points,
            "NB_STREAMLINES": count,
        }
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
