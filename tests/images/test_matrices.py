from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from scipy.io import savemat

from bpp import InputError
from bpp.images.matrices import read_matrix
from tests.helpers import save

MATRIX = np.array([[0.5, 1, 0], [2, 0.25, 3]])


@pytest.mark.parametrize(
    "content",
    [
        b"0.5,1,0\n2,0.25,3\n",
        b"0.5, 1, 0,\r\n2, 0.25, 3,\r\n,,\r\n",
        b"# a comment\n  5e-1  1 0\n\n2 .25 3",
        b"0,5;1;0\n2;0,25;3",
        b"sep=;\n0,5;1;0\n2;0,25;3",
        b"0,5\t1\t0\n2\t0,25\t3",
        b"0,5 1 0\n2 0,25 3",
        b'"0,5",1,0\n2,"0,25",3',
        "0.5;1;0\n2;0.25;3".encode("utf-8-sig"),
        "0,5\t1\t0\r\n2\t0,25\t3".encode("utf-16"),
    ],
)
def test_text_as_people_and_spreadsheets_write_it(content):
    Path("k.txt").write_bytes(content)
    assert np.array_equal(read_matrix("k.txt"), MATRIX)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3", "line 2: 1 numbers"),
        ("a,b\n1,2", "line 1"),
        ("1,,2", "line 1"),
        ("#DIV/0!,1\n1,2", "line 1"),
        ("", "no numbers"),
    ],
)
def test_bad_text_names_the_line(text, cause):
    Path("k.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_matrix("k.csv")


def test_arrays_and_pictures():
    np.save("k.npy", MATRIX)
    tifffile.imwrite("k.tif", MATRIX)
    save(Path("k.png"), (MATRIX * 4).astype(np.uint8))
    for name, factor in (("k.npy", 1), ("k.tif", 1), ("k.png", 4)):
        assert np.array_equal(read_matrix(name), MATRIX * factor)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_matlab_cells(version):
    cells = np.empty((1, 2), object)
    cells[0, :] = np.eye(3), MATRIX
    if version == "5":
        savemat("k.mat", {"kernels": cells})
    else:
        with h5py.File("k.mat", "w", userblock_size=512) as file:
            stored = [file.create_dataset(f"#refs#/{index}", data=cell.T).ref for index, cell in enumerate(cells[0])]
            file.create_dataset("kernels", data=np.array(stored)[:, None], dtype=h5py.ref_dtype)
        with open("k.mat", "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    assert np.array_equal(read_matrix("k.mat:1"), MATRIX)
    for spec in ("k.mat", "k.mat:2"):
        with pytest.raises(InputError, match=r"choose from k\.mat:0 to k\.mat:1"):
            read_matrix(spec)
