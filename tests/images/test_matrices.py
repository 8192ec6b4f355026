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


@pytest.mark.parametrize(
    "title", ["PSF", "Kernel 2", "PSF, measured on 2026-10-01; 60x oil, NA 1.4", '"Bead, green",,\n,,', "Größe\n\nµm"]
)
@pytest.mark.parametrize(
    "table", ["0.5,1,0\n2,0.25,3", "0,5;1;0\n2;0,25;3", "0.5 1 0\n2 .25 3", "0,5\t1\t0\n2\t0,25\t3"]
)
def test_a_title_above_the_table_is_passed_over(title, table):
    Path("k.csv").write_text(f"{title}\n{table}", "utf-8")
    assert np.array_equal(read_matrix("k.csv"), MATRIX)


@pytest.mark.parametrize("first", ["O.5,1,0", "x,y,value", "O.5,l,0", "O.5 l 0"])
def test_a_first_row_with_a_slip_is_no_title(first):
    Path("k.csv").write_text(first + ("\n2,0.25,3" if "," in first else "\n2 0.25 3"))
    with pytest.raises(InputError, match="line 1"):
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


SQUARE = np.array([[120, 1500, 130], [1400, 12000, 1700], [110, 1600, 140]])


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n0,120,1500,130\n1,1400,12000,1700\n2,110,1600,140\n",
        '"","V1","V2","V3"\n"1",120,1500,130\n"2",1400,12000,1700\n"3",110,1600,140\n',
        ";;;;\n;120;1500;130;\n;1400;12000;1700;\n;110;1600;140;\n",
        "120,1500,130,\n1400,12000,1700,\n110,1600,140,\n",
        "120 1500 130;\n1400 12000 1700;\n110 1600 140\n",
        "\t120\t1500  130\n\t1400 12000\t1700\n\t110\t1600\t140\n",
    ],
)
def test_labels_and_margins_that_are_certain_are_passed_over(text):
    Path("k.csv").write_text(text)
    assert np.array_equal(read_matrix("k.csv"), SQUARE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('120,"1,500"\n"1,400",130\n', "thousands"),
        ("120;1.500\n1.400;130\n", "thousands"),
        ("120\t1,500\n1,400\t130\n", "thousands"),
        ("120.0\t1,500.5\n1,400.5\t130.0\n", "thousands"),
        ("120;1 500\n1\u00a0400;130\n", "thousands"),
        ("120,1'500\n1'400,130\n", "thousands"),
        ("0,1,2\n5,9,5\n5,9,5\n5,9,5\n", "header"),
        ("1,.2,.3,.2\n2,.3,.9,.3\n3,.2,.3,.2\n", "index"),
        ("5,9,\n9,20,\n5,9,\n", "empty column"),
        ("\t9\t5\n\t20\t9\n\t9\t5\n", "empty column"),
        ("5;9;5\n9;20;9\n;;\n", "empty row"),
        ("5,9,5\n,,\n5,9,5\n", "line 2: an empty cell"),
        ("5,,5\n9,,9\n5,,5\n", "line 1: an empty cell"),
    ],
)
def test_a_table_that_can_be_read_in_two_ways_is_refused(text, cause):
    Path("k.csv").write_text(text, "utf-8")
    with pytest.raises(InputError, match=f"k.csv: .*{cause}"):
        read_matrix("k.csv")


@pytest.mark.parametrize("name", ["k.png", "k.tif", "k.npy"])
def test_a_large_picture_is_refused_from_its_header(name, monkeypatch):
    (np.save if name == "k.npy" else lambda name, array: save(Path(name), array))(name, np.ones((9, 300), np.uint8))
    monkeypatch.setattr("bpp.images.matrices.read_stack", None)
    with pytest.raises(InputError, match="300 px a side, over the limit of 255"):
        read_matrix(name)
