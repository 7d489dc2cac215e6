"""Star fields with a known PSF and no options: `python -m experiments.instruments.counts`."""

import numpy as np
from scipy import ndimage, signal

import jaxbid as jb

SIDE, REACH = 192, 12
# No number was chosen on these.
SEEDS = range(100, 106)


def moffat(radius, offset=(0, 0)):
    down, right = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1] - np.reshape(offset, (2, 1, 1))
    spot = (1 + (down**2 + right**2) / radius**2) ** -3.0
    return spot / spot.sum()


def galaxy(rng, side):
    down, right = np.mgrid[:side, :side] - rng.uniform(0.4, 0.6, (2, 1, 1)) * side
    radius, angle = np.hypot(down, 1.4 * right), np.arctan2(down, right)
    arms = 1 + 0.5 * np.cos(2 * angle - 5 * np.log(radius + 2)) * radius / (radius + 5)
    clumps = np.exp(2 * ndimage.gaussian_filter(rng.normal(size=radius.shape), 3))
    return 200 + 2000 * np.exp(-radius / rng.uniform(12, 28)) * arms * clumps


def star_field(seed, side=SIDE, *, between_pixels=False):
    """The light without stars, the whole truth, its counts, the PSF, and each star's place and flux."""
    rng = np.random.default_rng(seed)
    radius, smooth = rng.uniform(2.5, 4), galaxy(rng, side)
    truth, stars = smooth.copy(), []
    light = signal.fftconvolve(np.pad(smooth, REACH, "symmetric"), moffat(radius), "valid")
    for cell in np.ndindex(side // 32, side // 32):
        row, column = 32 * np.array(cell) + 16 + rng.integers(-3, 4, 2)
        flux, (down, right) = 10 ** rng.uniform(2.7, 6), rng.random(2) * between_pixels
        truth[row : row + 2, column : column + 2] += flux * np.outer([1 - down, down], [1 - right, right])
        spot = flux * moffat(radius, (down, right))
        light[row - REACH : row + REACH + 1, column - REACH : column + REACH + 1] += spot
        stars.append((row + down, column + right, flux))
    return smooth, truth, rng.poisson(light).astype(np.float32), moffat(radius), stars


def flux_errors(image, smooth, psf, stars):
    """Within four pixels, of the stars whose signal-to-noise ratio under the best weights is above 100."""
    rows, columns = np.indices(image.shape)
    return [
        np.sum((image - smooth)[np.hypot(rows - row, columns - column) <= 4]) / flux - 1
        for row, column, flux in stars
        if np.sum((flux * psf) ** 2 / (smooth[int(row), int(column)] + flux * psf)) > 100**2
    ]


def best_richardson_lucy(counts, psf, truth):
    """The least error over the iterations. The frame is mirrored, since it assumes darkness outside."""
    from skimage import restoration

    padded, inner = np.pad(counts, 2 * REACH, "symmetric"), (slice(2 * REACH, -2 * REACH),) * 2
    images = (restoration.richardson_lucy(padded, psf, n, clip=False) for n in (30, 100, 300, 1000, 3000))
    return min(np.sqrt(np.mean((image[inner] - truth) ** 2)) for image in images)


def stars():
    for between_pixels in (False, True):
        for seed in SEEDS[:: 1 + between_pixels]:
            smooth, truth, counts, psf, found = star_field(seed, between_pixels=between_pixels)
            image = jb.deconvolve(counts, psf).image
            errors = np.abs(flux_errors(image, smooth, psf, found))
            print(
                f"seed {seed}, between pixels {between_pixels}:",
                f"{len(errors)} stars, worst flux {errors.max():.1%},",
                f"error {np.sqrt(np.mean((image - truth) ** 2)):.0f},",
                f"Richardson-Lucy {best_richardson_lucy(counts, psf, truth):.0f},",
                f"deepest dip {np.max(1 - image / smooth):.0%}",
                flush=True,
            )


if __name__ == "__main__":
    jb.enable_cache()
    stars()
