import gzip
import struct
from types import SimpleNamespace

import mrcfile
import numpy as np
import ome_types
import pytest
import tifffile

from jaxbid.io import FileError, Optics, open_image, read_image
from jaxbid.io.codecs import nd2
from tests.io import makers
from tests.io.reading import read_psf

CZI_XML = """<ImageDocument><Metadata><Information><Image><ComponentBitCount>12</ComponentBitCount>
<Dimensions><Channels>
<Channel Name="DAPI"><EmissionWavelength>461</EmissionWavelength><PinholeSizeAiry>1.5</PinholeSizeAiry>
<AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode></Channel><Channel Name="T-PMT"/>
</Channels></Dimensions><ObjectiveSettings><ObjectiveRef Id="b"/></ObjectiveSettings></Image>
<Instrument><Objectives><Objective Id="a"><LensNA>0.3</LensNA></Objective>
<Objective Id="b"><LensNA>1.4</LensNA><Immersion>Oil</Immersion></Objective></Objectives></Instrument>
</Information><Scaling><Items><Distance Id="X"><Value>1e-7</Value></Distance>
<Distance Id="Y"><Value>1e-7</Value></Distance><Distance Id="Z"><Value>3e-7</Value></Distance>
</Items></Scaling></Metadata></ImageDocument>"""
LIF_XML = """<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition NumericalAperture="1.2"
RefractionIndex="1.33" PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="580"><Spectro>
<MultiBand Channel="1" LeftWorld="500" RightWorld="540" DyeName="Leica/FITC"/>
<MultiBand Channel="2" LeftWorld="545" RightWorld="550"/>
<MultiBand Channel="3" LeftWorld="570" RightWorld="590"/>
</Spectro><AotfList><Aotf><LaserLineSetting LaserLine="488" IntensityDev="2"/>
<LaserLineSetting LaserLine="496" IntensityDev="0"/>
<LaserLineSetting LaserLine="561" IntensityDev="5"/></Aotf>
</AotfList><DetectorList><Detector Channel="1" IsActive="1"/><Detector Channel="2" IsActive="0"/>
<Detector Name="HyD 3" Channel="3" IsActive="1"/></DetectorList>
</ATLConfocalSettingDefinition></Attachment>"""


@pytest.mark.parametrize("zstd", [False, True])
def test_czi_scenes_are_series(tmp_path, rng, zstd):
    scenes = rng.integers(0, 4096, (2, 3, 2, 5, 7), "uint16")
    blocks = [(scenes[s, z, c], {"X": 900 * s, "C": c, "Z": z, "S": s}) for s, z, c in np.ndindex(2, 3, 2)]
    makers.czi(tmp_path / "in.czi", blocks, CZI_XML, zstd)
    assert "2 images" in read_image(tmp_path / "in.czi").notes[0]
    picture = read_image(tmp_path / "in.czi", 1)
    np.testing.assert_array_equal(picture.pixels, scenes[1].swapaxes(0, 1))
    assert (picture.axes, picture.channel_names, picture.saturation) == ("CZYX", ("DAPI", "T-PMT"), 4095)
    assert picture.spacing == pytest.approx({"X": 0.1, "Y": 0.1, "Z": 0.3})
    assert picture.optics == Optics("confocal", 1.4, 1.515, emission=(461, None), pinhole=(1.5, None))


def test_czi_tiles_are_joined_without_their_smaller_copies(tmp_path, rng):
    left, right = rng.integers(1, 255, (2, 4, 6, 3), "uint8")
    small = (np.zeros((3, 6, 3), "uint8"), {"X": -6, "M": 2}, (6, 12))
    makers.czi(tmp_path / "in.czi", [(right, {"Y": 2, "M": 1}), (left, {"X": -6, "M": 0}), small])
    picture, expected = read_image(tmp_path / "in.czi"), np.zeros((6, 12, 3))
    expected[:4, :6], expected[2:, 6:] = left[..., ::-1], right[..., ::-1]
    np.testing.assert_array_equal(picture.pixels, expected)
    np.testing.assert_array_equal(picture.companions[0].pixels, expected == 0)


def test_lif_channels_are_the_active_detectors(tmp_path, rng):
    pixels = rng.integers(0, 255, (3, 2, 5, 7), "uint8")
    makers.lif(tmp_path / "in.lif", pixels, LIF_XML)
    picture = read_image(tmp_path / "in.lif")
    np.testing.assert_array_equal(picture.pixels, pixels.swapaxes(0, 1))
    assert picture.spacing == pytest.approx({"X": 0.1, "Y": 0.1, "Z": 0.5})
    assert picture.channel_names == ("FITC", "HyD 3")
    assert picture.optics == Optics("confocal", 1.2, 1.33, None, (520, 580), (488, 561), (580 / 520, 1))


@pytest.mark.parametrize("order", "<>")
def test_deltavision(tmp_path, rng, order):
    pixels = rng.integers(0, 4096, (2, 3, 2, 5, 7), "uint16")
    makers.deltavision(tmp_path / "in.mrc", pixels[..., ::-1, :], order)
    picture = read_image(tmp_path / "in.mrc")
    np.testing.assert_array_equal(picture.pixels, pixels)
    assert (picture.axes, picture.interval, picture.spacing) == ("TZCYX", 2.5, {"X": 0.1, "Y": 0.1, "Z": 0.3})
    assert picture.optics == Optics("widefield", 1.35, 1.515, None, (528, 617), (490, 555))
    np.testing.assert_array_equal(
        open_image(tmp_path / "in.mrc", None, above=0).pixels[1, 2, :, 1:3], pixels[1, 2, :, 1:3]
    )


@pytest.mark.parametrize(("dtype", "packed"), [("int8", False), ("float16", False), ("float32", True)])
def test_mrc(tmp_path, rng, dtype, packed):
    path, volume = tmp_path / "in.mrc", rng.integers(-99, 99, (3, 5, 7)).astype(dtype)
    mrcfile.write(path, volume[:, ::-1], voxel_size=(2, 3, 4))
    path.write_bytes(gzip.compress(path.read_bytes()) if packed else path.read_bytes())
    picture = read_image(path)
    np.testing.assert_array_equal(picture.pixels, volume)
    assert picture.axes == "ZYX" and picture.spacing == pytest.approx({"X": 2e-4, "Y": 3e-4, "Z": 4e-4})


def test_mrc_stack_of_imod_bytes_without_the_mark(tmp_path):
    with mrcfile.new(path := tmp_path / "in.mrc", np.full((2, 5, 7), -56, "int8")) as file:
        file.set_image_stack()
    content = bytearray(path.read_bytes())
    struct.pack_into("<ii", content, 152, 1146047817, 0)
    content[208:212] = bytes(4)
    path.write_bytes(content)
    picture = read_image(path)
    assert (picture.axes, picture.pixels.min(), picture.spacing) == ("TYX", 200, {})


@pytest.mark.parametrize(
    ("name", "shape", "step", "aperture", "emission"),
    [
        ("CD_s_1_t_3_c_2_z_5.czi", (3, 2, 5, 170, 240), 0.09058, 1.2, (568, 517)),
        ("cluster.nd2", (3, 2, 10, 31, 38), 0.16781, 0.95, (525, 700)),
        ("LeicaLASX_wavelength-sweep_example.lif", (20, 64, 64), 0.10481, 1.3, tuple(range(550, 750, 10))),
        ("toxo.dv", (2, 17, 128, 128), 0.13262, 1.35, (525, 632)),
    ],
)
def test_real_files_become_valid_ome_tiff(data, tmp_path, save, name, shape, step, aperture, emission):
    picture = read_image(data / "native" / name)
    save(tmp_path / "out.tif", picture)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), picture.pixels.reshape(shape))
    document = ome_types.from_tiff(tmp_path / "out.tif", validate=True)
    pixels = document.images[0].pixels
    assert pixels.physical_size_x == pytest.approx(step, abs=1e-5)
    assert tuple(channel.emission_wavelength for channel in pixels.channels) == emission
    assert document.instruments[0].objectives[0].lens_na == aperture

    (tmp_path / name).write_bytes((data / "native" / name).read_bytes()[:100_000])
    with pytest.raises(FileError, match="truncated"):
        read_image(tmp_path / name)


@pytest.mark.parametrize(("code", "fastest_first"), [(0, "ZTCP"), (3, "ZPCT"), (7, "PCTZ"), (13, "TCPZ")])
def test_deltavision_panels_are_series(tmp_path, rng, code, fastest_first):
    pixels, stored = rng.integers(0, 4096, (3, 5, 4, 2, 6, 7), "uint16"), fastest_first[::-1] + "YX"
    header = bytearray(1024)
    fields = {0: ("4i", 7, 6, 120, 6), 96: ("H", 0xC0A0), 160: ("h", 100), 180: ("2H", 65535, code)}
    for at, (layout, *values) in (fields | {196: ("h", 2), 852: ("i", 5), 880: ("i", 3)}).items():
        struct.pack_into(f"<{layout}", header, at, *values)
    (tmp_path / "in.dv").write_bytes(header + np.einsum(f"PTZCYX->{stored}", pixels[..., ::-1, :]).tobytes())
    assert "3 images" in read_image(tmp_path / "in.dv").notes[0]
    picture = read_image(tmp_path / "in.dv", 2)
    np.testing.assert_array_equal(np.einsum(f"{picture.axes}->TZCYX", picture.pixels), pixels[2])


def test_an_mrc_psf_is_turned_about_its_origin(tmp_path):
    psf = np.zeros((8, 8), "float32")
    psf[4, 4], psf[5, 4] = 0.75, 0.25
    mrcfile.write(tmp_path / "psf.mrc", psf)
    found = read_psf(tmp_path / "psf.mrc", as_is=True)[0].pixels
    row, column = (n // 2 for n in found.shape)
    assert (found[row, column], found[row - 1, column]) == (0.75, 0.25)


def test_an_nd2_pinhole_is_behind_the_objective():
    lens = SimpleNamespace(
        objectiveMagnification=10,
        objectiveNumericalAperture=0.305,
        immersionRefractiveIndex=1,
        pinholeDiameterUm=20,
        modalityFlags=["laserScanConfocal"],
    )
    light = SimpleNamespace(emissionLambdaNm=500, excitationLambdaNm=488)
    assert nd2._optics([SimpleNamespace(microscope=lens, channel=light)]).pinhole == pytest.approx((1,))
