"""A spectrum is a column of a table, and goes back into the same text."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxbid import io
from tests.io.refusing import refusal

VALUES = np.array([12.5, 3.25, -1.5, 40, 7.75, 9, 2.5, 11.125])
RESTORED = VALUES[::-1] * 2 + 0.0625
# The text above the rows, a row, the text below them, and the decimal mark.
LAYOUTS = {
    "a.txt": ("", "{v}\n", "", "."),
    "one_title.csv": ("Intensität\r\n", "{v}\r\n", "", ","),
    "no_title.csv": ("", "{v}\n", "", ","),
    "two.csv": ("\ufeffwavelength (nm),flux\n", "{w}.5,{v}\n", "", "."),
    "falling.tsv": ("# Raman\n#shift\tcounts\n", "-{w}\t{v}\n", "# end\n", "."),
    "german.csv": ("Probe;Nr. 4\n\nWellenlänge;Absorption;Notiz\n", '{w},25;{v};"a; b"\n', ";;\n", ","),
    "quoted.csv": ('"nm","value"\n', '"{w}","{v}"\n', "", ","),
    "pandas.csv": (",0,1\n", "{i},{w}.0,{v}\n", "", "."),
    "aligned.txt": (
        "Integration time: 100\nPixels 8\n>>>Begin<<<\n",
        "  {w}.00    {v}  \n",
        ">>>End<<<",
        ".",
    ),
    "words.csv": ("name,day,nm,flux,remark\n", "=A1,2020-01-0{i},{w},{v},it's fine\n", "", "."),
    "times.csv": ("signal,time\n", "{v},2020-01-01 10:0{i}\n", "", "."),
    "errors.csv": ("nm,flux_err,flux,flag\n", "{w},0.{e},{v},0\n", "", "."),
}


def text_of(layout, values):
    above, row, below, mark = layout
    cells = (f"{value:.8g}".replace(".", mark) for value in values)
    return (
        above + "".join(row.format(i=i, w=400 + 2 * i, v=v, e=i % 3 + 1) for i, v in enumerate(cells)) + below
    )


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_only_the_values_change(tmp_path, save, name, encoding):
    def content(values):
        text = text_of(LAYOUTS[name], values)
        return (text if encoding == "utf-8" else text.lstrip("\ufeff")).encode(encoding)

    (path := tmp_path / name).write_bytes(content(VALUES))
    picture = io.read_image(path)
    assert picture.axes == "X" and bool(picture.notes) == (name == "errors.csv")
    assert_array_equal(picture.pixels, VALUES)
    assert not save(path, picture, RESTORED)
    assert path.read_bytes() == content(RESTORED)


def test_whole_numbers_in_two_columns_are_no_decimals(tmp_path):
    np.savetxt(tmp_path / "a.csv", [[1, 50], [2, 7], [3, 20], [4, 9]], "%d", ",")
    assert_array_equal(io.read_image(tmp_path / "a.csv").pixels, [50, 7, 20, 9])


def test_series_gaps_percentages_and_uneven_steps(tmp_path, save):
    (path := tmp_path / "a.csv").write_text(
        "nm,a,b\n1,5,10%\n2,1,\n3,4,NA\n4,2,30%\n5,7,5%\n9,3,20%\n10,4,8%\n"
    )
    picture = io.read_image(path, 1)
    assert_allclose(picture.pixels, [0.1, np.nan, np.nan, 0.3, 0.05, 0.2, 0.08])
    assert "not evenly spaced" in picture.notes[0]
    save(path, picture, np.full(7, 0.5))
    assert path.read_text().startswith("nm,a,b\n1,5,50%\n2,1,\n3,4,NA\n4,2,50%\n")


def test_the_name_of_the_output_sets_its_separator_or_format(tmp_path, save):
    (tmp_path / "a.txt").write_text(text_of(("nm\tflux\tnote\n", "{w}\t{v}\ta, b\n", "", "."), VALUES))
    picture = io.read_image(tmp_path / "a.txt")
    save(tmp_path / "a.csv", picture)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [(float(row["flux"]), row["note"]) for row in rows] == [(value, "a, b") for value in VALUES]
    assert "other columns" in save(tmp_path / "a.npy", picture)[0]
    save(tmp_path / "b.csv", io.Picture(np.arange(4, dtype=np.uint8), "X"), VALUES[:4])
    assert_array_equal(np.loadtxt(tmp_path / "b.csv"), VALUES[:4])
    with pytest.raises(io.FileError, match="one spectrum"):
        io.check_storable(tmp_path / "a.csv", io.Picture(np.eye(3), "YX"))


@pytest.mark.parametrize("above", ["# nm,flux\n", "nm,flux\n"])
def test_only_a_table_with_comments_gets_the_record(tmp_path, save, above):
    (path := tmp_path / "a.csv").write_text(text_of((above, "{w},{v}\n", "", "."), VALUES))
    save(path, replace(io.read_image(path), provenance={"psf": "a,=1+1\n5,5"}))
    assert ("# psf: a,\\x3d1+1\\n5,5\n" in path.read_text()) == above.startswith("#")
    assert_array_equal(np.genfromtxt(path, delimiter=",", names=True)["flux"], VALUES)
    assert_array_equal(io.read_image(path).pixels, VALUES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Dear reader,\nhello.\n", "no table of numbers"),
        ("1.5,2,7,4\n", "one row for each sample"),
        ("1,5.0\n2,7.0\n3,4.O\n4,3.0\n5,6.0\n6,1.0\n", "'4.O' on line 3"),
        ("5 1 4 2\n2 7 1 9\n8 3 6 1\n1 4 2 5\n", "a matrix"),
    ],
)
def test_other_text_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    assert cause in refusal(tmp_path / "a.csv")
