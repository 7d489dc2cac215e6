"""The commands and their flags. argparse, because richer parsers take longer to load than to run.

The values of `deblur` stay text here: `FileOptions` checks them, as it does for `restore_file`.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

_EXAMPLES = """\
examples:
  jaxbid deblur shaken.jpg -o sharp.jpg --plot report.html
  jaxbid deblur shaken.jpg -o face.jpg --region 300,120,400,400 --strength 0.5
  jaxbid deblur stack.tif -o restored.tif --psf bead.tif --float
  jaxbid deblur photos/ -o 'sharp/{name}.png' --resume
  jaxbid deblur shots/ --burst -o sharp.jpg

exit status: 0 on success, 1 if a restoration failed, 2 for bad usage or input
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[0].upper()}{message[1:]}; see '{self.prog} --help'.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"jaxbid {version('jaxbid')}")
        parser.exit()


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    # No abbreviations: each would stop working when a similar option is added.
    parser = _Parser(prog="jaxbid", description="Bayesian blind deconvolution.", allow_abbrev=False)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{deblur,demo}")

    deblur = commands.add_parser(
        "deblur",
        help="restore blurred images",
        usage="%(prog)s IN... -o OUT [options]",
        description="Restore blurred images. Without --psf, the blur is estimated from each image.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    deblur.add_argument("inputs", nargs="+", type=Path, metavar="IN", help="image files, or folders of them")
    deblur.add_argument(
        "--burst",
        action="store_true",
        help="make one image of several frames of a scene: a folder, several files, a stack or a SER video",
    )
    _add_outputs(deblur)
    _add_model(deblur)
    _add_steering(deblur)
    _add_reading(deblur)
    _add_scale(deblur)

    about_demo = "shake a picture, restore it blind, and draw the result"
    demo = commands.add_parser("demo", help=about_demo, description=about_demo, allow_abbrev=False)
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="the figure (default: jaxbid-demo.png, or a free name)",
    )
    demo.add_argument("--force", action="store_true", help="replace an existing figure")
    return parser.parse_args(arguments)


def _add_outputs(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("outputs", "Each is a file, a folder, or a pattern with {name} in it.")
    add = group.add_argument
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="the restored image; its extension sets the format",
    )
    add("--save-psf", metavar="FILE", help="the PSF, as an image or a .csv table")
    add("--std", metavar="FILE", help="each pixel's standard deviation (.tif, .fits or .npy)")
    add(
        "--plot",
        metavar="FILE",
        help="before, after and PSF: a page to explore in a browser (.html), also for a whole batch, "
        "or a figure (.png, .jpg, .pdf or .svg)",
    )
    add("--float", action="store_true", help="write floating point, with nothing rounded or clipped")
    add("--json", action="store_true", help="report each file as one line of JSON")
    add("--force", action="store_true", help="replace existing outputs")
    add("--resume", action="store_true", help="skip inputs whose outputs exist, and finished tiles")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("blur and noise").add_argument
    add(
        "--psf",
        action="append",
        metavar="PSF",
        help="an image of a point or of beads, or a table; optics, from the file's metadata or as "
        "optics:na=1.4,wavelength=520,index=1.515[,confocal][,refine]; stars, from the frame; or "
        "gaussian:SIGMA, disc:RADIUS, moffat:RADIUS,BETA, line:LENGTH,ANGLE or airy:RADIUS; "
        "repeat it to give each channel its own",
    )
    add(
        "--psf-size",
        metavar="N",
        help="side of the PSF to estimate, in pixels; or Y,X or Z,Y,X",
    )
    add("--raw-psf", action="store_true", help="neither subtract a PSF file's background nor centre it")
    add(
        "--model",
        metavar="NAME",
        help="auto (default), best, fast, richardson-lucy, another preset, or a learned prior's file",
    )
    add("--iterations", metavar="N", help="of richardson-lucy (default: 30), or of a paper's preset")
    add("--resolution", metavar="FWHM", help="restore to a Gaussian beam of this width, in pixels")
    add(
        "--background",
        metavar="VALUE",
        help="the value of no light, such as a camera's offset (default: inferred)",
    )
    add(
        "--boundary",
        metavar="{unknown,periodic}",
        help="whether the scene goes on past the frame (the default) or wraps around",
    )
    add(
        "--noise-std",
        metavar="STD",
        help="a number, or an image of them such as 'a.fits[ERR]' (default: the file's own, or estimated)",
    )
    add(
        "--clip-level",
        metavar="VALUE",
        help="the file's value at which the sensor saturates (default: its white, or inferred)",
    )
    add(
        "--mask",
        metavar="FILE",
        help="an image that is zero at dead or missing pixels; none ignores the file's own flags",
    )


def _add_steering(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("if the result is not what you want").add_argument
    add(
        "--strength",
        metavar="S",
        help="from 0.25, gentler and smoother, to 4, crisper and grainier (default: 1)",
    )
    add(
        "--region",
        metavar="X,Y,WIDTH,HEIGHT",
        help="estimate the blur only here, in pixels from the top left of the picture as a viewer shows it; "
        "all of it is restored",
    )
    add(
        "--candidate",
        metavar="N",
        help="restore with the Nth best PSF of the search, as --plot FILE.html shows them (default: 1)",
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where the file does not say, or is wrong").add_argument
    add(
        "--axes",
        help="one letter per axis, of T (time), Z, C (channel), Y and X; ZYX also joins a folder of planes",
    )
    add(
        "--spacing",
        metavar="Z,Y,X",
        help="voxel size along each spatial axis, in any one unit",
    )
    add(
        "--gamma",
        metavar="CURVE",
        help="the tone curve: srgb, linear, an exponent such as 2.2, or auto, which infers it (the default)",
    )
    add(
        "--series",
        metavar="N",
        help="which image, scene or position of a file with several, from 0",
    )


def _add_scale(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("large images and batches").add_argument
    add(
        "--memory-limit",
        metavar="SIZE",
        help="per process, such as 4GB; a TIFF that needs more is taken piece by piece (default: 2GB)",
    )
    add("--workers", metavar="N", help="share tiles and files among N local Dask workers")
    add("--scheduler", metavar="ADDRESS", help="share them among the workers of this Dask scheduler")
