import numpy as np
import pytest

from shdprep.datasets.response_files import responses_for
from shdprep.errors import BadDataError
from tests.support import mrtrix, needs_mrtrix

ROWS = {"wm": [[9, 0], [5, -2]], "gm": [[12], [4]], "csf": [[25], [1]]}


def write_set(folder, name="{}.txt", header="", case=str.lower):
    for tissue, rows in ROWS.items():
        np.savetxt(folder / name.format(case(tissue)), rows, header=header)


@needs_mrtrix
def test_the_output_of_responsemean_is_read(tmp_path):
    write_set(tmp_path, header="Shells: 0,1000")
    (mean := tmp_path / "mean").mkdir()
    for tissue in ROWS:
        mrtrix("responsemean", *[tmp_path / f"{tissue}.txt"] * 2, mean / f"average_{tissue}.txt")
    found = responses_for(mean, np.array([0, 1000]))
    np.testing.assert_allclose(found.wm[:, :2], ROWS["wm"])
    assert found.bvals.tolist() == [0, 1000]
    with pytest.raises(BadDataError, match="2 unnamed shells"):
        responses_for(mean, np.array([0, 1000, 2000]))


def test_a_set_that_names_the_shells_comes_first(tmp_path):
    write_set(tmp_path, "RF_{}.txt", "Shells: 100,1e+03", str.upper)
    for tissue in ROWS:
        np.savetxt(tmp_path / f"{tissue}.txt", [2, 1])
    assert responses_for(tmp_path, np.array([0, 1000])).csf.tolist() == ROWS["csf"]
    assert responses_for(tmp_path, np.array([0, 3000])).csf.tolist() == [[2], [1]]
