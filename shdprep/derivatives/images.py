"""Writing NIfTI images, a volume at a time."""

import zlib
from io import BytesIO
from pathlib import Path

import nibabel as nib

from shdprep.arrays import BoolArray, FloatArray
from shdprep.datasets.images import Grid
from shdprep.dmri.grid import unmask


def write_image(path: Path, values: FloatArray, mask: BoolArray, grid: Grid) -> None:
    """Write mask voxels, shape (voxels,) or (voxels, volumes), as .nii.gz on the stored grid."""
    header = nib.Nifti1Header()
    header.set_data_dtype(values.dtype)
    header.set_data_shape(grid.stored_shape + values.shape[1:])
    header.set_qform(grid.stored_affine, grid.space_code or 1)
    header.set_sform(grid.stored_affine, grid.space_code or 1)
    header.set_xyzt_units("mm")
    start = BytesIO()
    header.write_to(start)
    # Floats do not repeat and the background is one long run, so only runs are worth seeking.
    packer = zlib.compressobj(1, wbits=31, strategy=zlib.Z_RLE)
    with path.open("wb") as stream:
        stream.write(packer.compress(start.getvalue().ljust(header.get_data_offset(), b"\0")))
        for column in values.reshape(len(values), -1).T:
            stream.write(packer.compress(grid.to_stored(unmask(column, mask)).tobytes("F")))
        stream.write(packer.flush())
