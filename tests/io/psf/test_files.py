import numpy as np
import pytest
import tifffile
from PIL import Image

from jaxbid.io import FileError, Picture, StagedFiles, write_psf
from tests.io.reading import read_psf

KERNEL = np.array([[0.05, 0.1, 0.025], [0.125, 0.5, 0.1], [0.04, 0.05, 0.01]])
CSV = "0.05,0.1,0.025\n0.125,0.5,0.1\n0.04,0.05,0.01\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "plain": CSV.encode(),
    "bom and crlf": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tabs": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without bom": CSV.encode("utf-16-be"),
    "semicolons": f"sep=;\n{GERMAN}".encode(),
    "spaces and decimal commas": GERMAN.replace(";", "  ").encode(),
    "quoted decimal commas": "\n".join(f'"{line}"'.replace(";", '","') for line in GERMAN.split()).encode(),
    "title, header, blanks": f"Messung 3, Größe 3;;\n\na;b;c\n{GERMAN};;\n\nEnde\n".encode("cp1252"),
    "comments": f"# made by hand\n{CSV}".encode(),
    "printed array": str(KERNEL).encode(),
    "printed list": str(KERNEL.tolist()).encode(),
    "matlab": b"[0.05 0.1 0.025;\n 0.125 0.5 0.1;\n 0.04 0.05 0.01];",
    "pandas": b",0,1,2\n0,0.05,0.1,0.025\n1,0.125,0.5,0.1\n2,0.04,0.05,0.01\n",
    "pandas without index": f"0,1,2\n{CSV}".encode(),
    "row names": b"y,a,b,c\nr1,0.05,0.1,0.025\nr2,0.125,0.5,0.1\nr3,0.04,0.05,0.01\n",
    "thousands": b"500,0;1.000,0;250,0\n1.250,0;5.000,0;1.000,0\n400,0;500,0;100,0\n",
    "fractions": b"1/20 1/10 1/40\n1/8 50% 1/10\n1/25 1/20 1e-2\n",
}


def spot(shape, centre, sigma=2.0):
    distance = sum((index - at) ** 2 for index, at in zip(np.indices(shape), centre, strict=True))
    return np.exp(-distance / (2 * sigma**2))


def loaded(tmp_path, psf, **options):
    np.save(tmp_path / "psf.npy", psf)
    (picture,) = read_psf(tmp_path / "psf.npy", **options)
    return picture


def distance_from_spot(psf):
    ideal = spot(psf.shape, np.array(psf.shape) // 2)
    return np.abs(psf - ideal / ideal.sum()).sum()


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_tables(tmp_path, spelling):
    (tmp_path / "psf.csv").write_bytes(SPELLINGS[spelling])
    np.testing.assert_allclose(read_psf(tmp_path / "psf.csv")[0].pixels, KERNEL)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2,3\n4,9,6\n7,8,5", [[1, 2, 3], [4, 9, 6], [7, 8, 5]]),
        ("0,25\n0,5\n0,25", [[1], [2], [1]]),
        ("1 2 1", [[1, 2, 1]]),
        ("1,1\n1,1", [[1, 1], [1, 1]]),
    ],
)
def test_small_tables_are_taken_literally(tmp_path, text, expected):
    (tmp_path / "psf.txt").write_text(text)
    np.testing.assert_allclose(read_psf(tmp_path / "psf.txt")[0].pixels, expected / np.sum(expected))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,1\n2,4\n1,2,1", "2 values on line 2"),
        ("1,O.2,1\n2,4,2\n1,2,1", "'O.2' on line 1"),
        ("#DIV/0!,2,1\n2,4,2\n1,2,1", "'#DIV/0!' on line 1"),
        (",2,1\n2,4,2\n1,2,1", "empty cell on line 1"),
        ("1,2,1\n2,nan,2\n1,2,1", "'nan' on line 2"),
        ("10;1.200;10\n5;7;5", "fraction or thousands"),
        ("0 0\n0 0", "all zero"),
        ("-1 0 1", "positive sum"),
        ("only words", "nor a table"),
    ],
)
def test_bad_tables_name_the_cause(tmp_path, text, cause):
    (tmp_path / "psf.csv").write_text(text)
    with pytest.raises(FileError, match=cause):
        read_psf(tmp_path / "psf.csv")


@pytest.mark.parametrize(
    ("shape", "centre"), [((64, 64), (25, 36)), ((24, 32, 32), (10, 18, 16)), ((80,), (30,))]
)
@pytest.mark.parametrize("noisy", [False, True])
def test_a_measured_bead_is_freed_and_centred(tmp_path, rng, shape, centre, noisy):
    counts = 20000 * spot(shape, centre) + 100
    psf = loaded(tmp_path, rng.poisson(counts) if noisy else counts)
    assert len(psf.notes) == 2
    assert distance_from_spot(psf.pixels) < (0.04 if noisy else 1e-4)


def test_a_spot_in_the_middle_of_an_even_frame_is_moved_onto_the_origin(tmp_path):
    psf = loaded(tmp_path, spot((32, 32), (15.5, 15.5)))
    assert distance_from_spot(psf.pixels) < 0.01 and "between two pixels" in psf.notes[0]


def test_raw_psf_is_only_normalised(tmp_path):
    counts = 100 * spot((32, 32), (10, 20)) + 5
    np.testing.assert_allclose(loaded(tmp_path, counts, as_is=True).pixels, counts / counts.sum())


def test_padding_is_trimmed_about_the_origin(tmp_path):
    np.testing.assert_allclose(loaded(tmp_path, np.pad(KERNEL, ((31, 30), (19, 19)))).pixels, KERNEL)


def test_origin_in_the_corner(tmp_path):
    assert distance_from_spot(loaded(tmp_path, np.fft.ifftshift(spot((32, 33), (16, 16)))).pixels) < 1e-4


RADIUS = np.hypot(*(np.indices((21, 21)) - 10))
TRAIL = np.full((11, 11), 1e-4) * np.eye(11)
TRAIL[5, 5:], TRAIL[1:5, 10] = 1, 2
COMPUTED = {
    "box": np.ones((9, 9)),
    "even box": np.ones((10, 10)),
    "disc": 1.0 * (RADIUS <= 10),
    "cut-off gaussian": spot((9, 9), (4, 4), sigma=5),
    "between pixels": spot((12, 12), (5.5, 5.5)),
    "moffat": (1 + (RADIUS / 3) ** 2) ** -1.5,
    "lopsided trail": TRAIL,
}


@pytest.mark.parametrize("name", COMPUTED)
def test_a_computed_psf_is_left_alone(tmp_path, name):
    np.testing.assert_allclose(loaded(tmp_path, COMPUTED[name]).pixels, COMPUTED[name] / COMPUTED[name].sum())


def test_channels(tmp_path):
    grey = np.rint(KERNEL * 400).astype("uint8")
    Image.fromarray(grey).convert("RGB").save(tmp_path / "grey.png")
    tifffile.imwrite(tmp_path / "two.tif", np.stack([grey, grey.T]), imagej=True, metadata={"axes": "CYX"})
    np.testing.assert_allclose([psf.pixels for psf in read_psf(tmp_path / "grey.png")], [KERNEL])
    np.testing.assert_allclose([psf.pixels for psf in read_psf(tmp_path / "two.tif")], [KERNEL, KERNEL.T])


@pytest.mark.parametrize("suffix", [".csv", ".txt", ".png", ".tif", ".fits", ".npy"])
def test_a_saved_psf_can_be_given_back(tmp_path, suffix):
    path = tmp_path / f"psf{suffix}"
    with StagedFiles(overwrite=False) as files, files.open(path) as stream:
        write_psf(stream, path, Picture(KERNEL, "YX"))
    np.testing.assert_allclose(read_psf(path)[0].pixels, KERNEL, atol=1e-5)


def test_published_psfs_need_no_cleaning(data):
    for name in ("astro/saturn_psf.fits", "microscopy/bars/kernel.tif", "microscopy/bead/kernel.tif"):
        assert all("between two pixels" in note for note in read_psf(data / name)[0].notes)
