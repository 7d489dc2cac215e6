"""A generator of what cameras do, in JAX, so that it keeps up with training on a GPU.

Everything happens on a periodic canvas, of which a frame counts as observed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from scipy.fft import dct

from jaxbid.measure.plane import NO_CLIPPING
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.learned.factor import steepness
from jaxbid.operators.space import Space

POINTS = 2048
TRAIL, LINE, DISC, HAZE, POINT = range(5)
CURVATURE = ToneCurve("srgb").curvature
LUMA = np.float32([0.299, 0.587, 0.114]).reshape(3, 1, 1)


class Shot(NamedTuple):
    """One picture, in light as its supposed tone curve gives it. White is 1.

    Attributes:
        truth: The same picture without blur or noise, in which lamps are brighter than white.
        psf: That at the centre, and `neighbour` that of another part of the frame.
        noise: Its standard deviation, if a user could know it; otherwise 0.
        is_even: Whether the one PSF holds everywhere.
    """

    observed: jax.Array
    seen: jax.Array
    truth: jax.Array
    psf: jax.Array
    neighbour: jax.Array
    curvature: jax.Array
    clip_level: jax.Array
    noise: jax.Array
    is_even: jax.Array
    is_sharp: jax.Array


class Dice:
    """Random numbers for traced code. Single ones come from one draw, which keeps the program small."""

    def __init__(self, key):
        self.keys, self.used = iter(jax.random.split(key, 64)), 0
        self.stock = jax.random.uniform(next(self.keys), (512,))

    def uniform(self, low=0.0, high=1.0, shape=()):
        size = int(np.prod(shape))
        if size > 16:
            return jax.random.uniform(next(self.keys), shape, minval=low, maxval=high)
        self.used += size
        return low + (high - low) * self.stock[self.used - size : self.used].reshape(shape)

    def spread(self, low, high, shape=()):
        """Even in the logarithm."""
        return jnp.exp(self.uniform(np.log(low), np.log(high), shape))

    def normal(self, shape):
        return jax.random.normal(next(self.keys), shape)

    def chance(self, probability):
        return self.uniform() < probability

    def choice(self, *shares):
        return jnp.sum(self.uniform() > np.cumsum(shares)[:-1])


def decoded(values):
    return jnp.where(values < 0.04045, values / 12.92, ((jnp.maximum(values, 0) + 0.055) / 1.055) ** 2.4)


def encoded(light):
    return jnp.where(light < 0.0031308, 12.92 * light, 1.055 * jnp.maximum(light, 0.003) ** (1 / 2.4) - 0.055)


def gaussian(side, std):
    return jnp.exp(-(std**2) / 2 * steepness(Space.plain((side, side)), jnp.float32))


def filtered(planes, transfer):
    return jnp.fft.irfft2(jnp.fft.rfft2(planes) * transfer, planes.shape[-2:])


def smoothed(planes, std):
    return filtered(planes, gaussian(planes.shape[-1], std))


def transfer_of(psf, side):
    return Space.plain((side, side)).kernels(psf.shape).transform(psf)


# Blurs. Each is a cloud of weighted points.


def wandering(dice, axes):
    """Smooth noise over the exposure, from a slow sway to a jerky tremor."""
    cycles = np.arange(1, 41) / 3
    heights = jnp.where(
        dice.chance(0.5), jnp.exp(-((cycles / dice.spread(0.6, 4)) ** 2)), cycles ** -dice.uniform(0.5, 1.6)
    )
    angles = 2 * np.pi * np.outer(cycles, np.linspace(0, 1, POINTS))
    values = (dice.normal((axes, 80)) * jnp.tile(heights, 2)) @ np.vstack([np.cos(angles), np.sin(angles)])
    return values / jnp.sqrt(jnp.sum(heights**2))


def turned(points, angle):
    return jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]]) @ points


def cloud(dice, kind, length, radius):
    """Points about their centre of mass, and their weights."""
    times = np.linspace(0, 1, POINTS, dtype=np.float32)
    pace = wandering(dice, 2) * jnp.stack([1, dice.uniform(0.3, 1)])[:, None]
    # Without its drift, a trail curls back on itself.
    pace -= dice.chance(0.4) * dice.uniform(0.4, 1) * pace.mean(1, keepdims=True)
    pace = pace.at[0].add(dice.chance(0.3) * dice.uniform(0, 2.5))
    line = jnp.stack([jnp.ones(POINTS), jnp.zeros(POINTS)]) + dice.chance(0.5) * dice.uniform(0, 0.2) * pace
    path = jnp.cumsum(jnp.where(kind == LINE, line, pace), 1)
    path *= length / jnp.max(jnp.ptp(path, 1))
    dwell = jnp.exp(wandering(dice, 1)[0] * dice.chance(0.4) * dice.uniform(0, 0.8))
    # The camera may rest for a part of the exposure, which leaves a bright spot on a faint trail.
    rest = jnp.exp(
        -(((times - jnp.clip(dice.uniform(-0.5, 1.5), 0, 1)) * length / dice.uniform(0.5, 3)) ** 2)
    )
    # Frames that were averaged, or a lamp that flickers, leave a row of beads.
    dwell *= jnp.exp(
        dice.chance(0.05) * dice.uniform(1, 5) * jnp.cos(2 * np.pi * times * dice.uniform(3, 11))
    )
    dwell = dwell / dwell.sum() + dice.chance(0.15) * dice.uniform(0.1, 0.9) * rest / rest.sum()

    angles, blades = (
        np.float32(2.399963 * np.arange(POINTS) % (2 * np.pi)),
        5 + dice.choice(0.3, 0.3, 0.2, 0.2),
    )
    polygon = jnp.cos(np.pi / blades) / jnp.cos(angles % (2 * np.pi / blades) - np.pi / blades)
    is_plain = dice.chance(0.5)
    disc = radius * np.sqrt(times) * polygon ** (~is_plain * dice.uniform())
    rim = jnp.exp(~is_plain * dice.uniform(-1.5, 1.2) * times**2)
    # From a Moffat's long wings to nearly a Gaussian.
    beta = dice.spread(2.5, 30)
    haze = (0.8 + radius * 0.35) * jnp.sqrt(2 * (beta - 1) * ((1 - 0.99 * times) ** (1 / (1 - beta)) - 1))
    circle = jnp.where(kind == DISC, disc, haze) * np.stack([np.cos(angles), np.sin(angles)])
    circle = circle.at[0].multiply(1 - ~is_plain * dice.uniform(0, 0.3))
    circle += ~is_plain * dice.chance(0.3) * dice.uniform(0, 0.3) * path[:, 769 * np.arange(POINTS) % POINTS]

    points = turned(jnp.where(kind <= LINE, path, circle), dice.uniform(0, 2 * np.pi)) * (kind != POINT)
    weights = jnp.where(kind <= LINE, dwell, jnp.where(kind == DISC, rim, 1))
    weights /= weights.sum()
    return points - (points @ weights)[:, None], weights


def rendered(points, weights, softness, support):
    edges = np.arange(support + 1) - support / 2
    down, across = jnp.diff(erf((edges - points[..., None]) / (softness * 2**0.5)), axis=-1)
    psf = jnp.maximum((weights[:, None] * down).T @ across, 0)
    return psf / psf.sum()


def blurs(dice, kind, support):
    """The PSF at the centre, those at two opposite sides, a moving subject's, and the extent of the first."""
    is_wide = support > 100
    size = dice.choice(*((0.05, 0.1, 0.15, 0.7) if is_wide else (0.17, 0.55, 0.28, 0)))
    length = jnp.stack([dice.uniform(*each) for each in ((3, 9), (9, 32), (32, 62), (55, 150))])[size]
    radius = jnp.where(
        dice.chance(0.4 if is_wide else 0.8), dice.uniform(1.3, 8), dice.uniform(8, support / 6 + 2)
    )
    points, weights = cloud(dice, kind, length, radius)
    points *= jnp.minimum(1, (support / 2 - 4) / (jnp.abs(points).max() + 1e-6))
    extent = jnp.max(jnp.ptp(points, 1))
    softness = jnp.where(dice.chance(0.15), dice.uniform(0.5, 1.2), dice.uniform(0.15, 0.5))
    softness = jnp.where(
        kind <= LINE, softness, jnp.where(kind == POINT, 0.05, jnp.maximum(softness, extent / 60))
    )

    # A turn of the camera bends the trail across the frame, and depth stretches it.
    turn = jnp.cumsum(wandering(dice, 1)[0])
    turn = (turn - turn @ weights) / jnp.ptp(turn) * jnp.minimum(0.5 * extent, 9) * dice.uniform() ** 1.5
    change = turned(jnp.stack([turn * (kind <= LINE), 0 * turn]), dice.uniform(0, 2 * np.pi))
    change += dice.chance(0.5) * dice.uniform(0, 1) * jnp.minimum(0.25, 6 / (extent + 1e-3)) * points
    varies = dice.chance(0.35)
    own = [rendered(points + sign * varies * change, weights, softness, support) for sign in (0, -1, 1)]
    other = cloud(
        dice, jnp.where(dice.chance(0.4), POINT, dice.choice(0.5, 0.5)), dice.uniform(4, 40), radius
    )
    return own, rendered(*other, 0.3, support), extent, varies & (kind != POINT)


# Scenes.


def cut(dice, bank, side):
    corner = (dice.uniform(shape=(2,)) * (bank.shape[-1] - side + 1)).astype(int)
    index = (dice.uniform() * len(bank)).astype(int)
    tile = jax.lax.dynamic_slice(bank, (index, 0, *corner), (1, 3, side, side))[0] / 255
    tile = jnp.where(dice.chance(0.5), tile[:, :, ::-1], tile)
    tile = jnp.where(dice.chance(0.3), tile[:, ::-1], tile)
    tile = jnp.where(dice.chance(0.3), tile.swapaxes(1, 2), tile)
    return jnp.where(dice.chance(0.25), tile[::-1], tile)


def region(dice, side, share):
    """A soft mask over about this share of the canvas."""
    rows, columns = np.mgrid[-0.5 : 0.5 : 1j * side, -0.5 : 0.5 : 1j * side].astype(np.float32)
    centre, stretch = dice.uniform(-0.25, 0.25, (2,)), dice.spread(0.6, 1.6)
    rows, columns = (rows - centre[0]) * stretch, (columns - centre[1]) / stretch
    angle, waves = jnp.arctan2(rows, columns), dice.uniform(0, 6.3, (3,))
    wobble = dice.uniform(0, 0.2) * sum(jnp.cos((k + 2) * angle + waves[k]) for k in range(3))
    distance = side * (jnp.sqrt(share / np.pi) * (1 + wobble) - jnp.hypot(rows, columns))
    return jax.nn.sigmoid(distance / dice.spread(0.4, 8))


def lamps(dice, side, count, brightness, largest):
    """Small boxes and bars of light."""
    most = 160
    places, sizes = dice.uniform(0, side, (2, most, 1)), largest ** (dice.uniform(shape=(1, most, 1)) ** 2.5)
    sizes *= dice.spread(0.7, 1.4, (2, most, 1)) * jnp.where(
        dice.uniform(shape=(2, most, 1)) < 0.04, largest / 2, 1
    )
    down, across = jnp.clip(sizes / 2 + 0.5 - jnp.abs(np.arange(side) - places), 0, 1)
    colours = dice.uniform(0.4, 1, (3, most, 1)) ** dice.uniform(0.3, 2) * (np.arange(most) < count)[:, None]
    powers = brightness * dice.spread(0.03, 1, (most, 1)) / jnp.sqrt(sizes.min(0))
    return jnp.einsum("cli,lj->cij", colours * powers * down, across)


def scene(dice, bank, side, is_night, is_sky, is_flat):
    """Light, which may be far above white. A flat scene takes a picture's stored values for light."""
    tile, second = cut(dice, bank, side), cut(dice, bank, side)
    # A picture with no edges teaches little, and is seldom the one that somebody wants restored.
    detail = [jnp.abs(jnp.diff(each[1, ::2, ::2])).clip(max=0.1).mean() for each in (tile, second)]
    is_duller = (detail[0] < detail[1]) & (detail[0] < dice.uniform(0.008, 0.035))
    tile, second = jnp.where(is_duller, second, tile), jnp.where(is_duller, tile, second)
    tile **= dice.spread(0.8, 1.3)
    tile = tile.mean(0) + (tile - tile.mean(0)) * dice.uniform(0.6, 1.3)
    light = jnp.where(is_flat, tile, decoded(tile)).clip(0) * dice.spread(0.85, 1.1, (3, 1, 1))
    light += dice.chance(0.2) * dice.uniform(0, 0.15) * light.mean()
    glare = jnp.clip((tile.min(0) - dice.uniform(0.75, 0.92)) * dice.spread(6, 100), 0, 1)
    has_room = glare.mean() < 0.3
    day = light * jnp.where(dice.chance(0.3), dice.spread(0.25, 1.8), 1)
    day += dice.chance(0.25) * has_room * dice.uniform(0, 3) * glare * light

    count, lit = side**2 / 512**2, region(dice, side, dice.uniform(0.02, 0.3))
    night = light * dice.spread(0.03, 0.5) * (1 + dice.chance(0.4) * dice.uniform(0, 5) * lit)
    night += dice.chance(0.6) * has_room * dice.spread(0.5, 15) * glare * dice.uniform(0.6, 1, (3, 1, 1))
    # The fine detail of another picture makes a sign that shines.
    grey = second.mean(0)
    letters = jnp.clip(15 * (jnp.abs(grey - smoothed(grey, 8.0)) - dice.uniform(0.12, 0.25)), 0, 1)
    night += dice.chance(0.4) * dice.spread(0.7, 20) * dice.uniform(0.2, 1, (3, 1, 1)) * letters * lit
    sky = dice.spread(1e-3, 0.3) * smoothed(light, dice.spread(0.7, 10)) ** 2 + dice.uniform(0, 0.03)
    points = lamps(
        dice,
        side,
        jnp.where(is_sky, dice.uniform(15, 160), count * dice.spread(4, 250)),
        jnp.where(is_sky, dice.spread(2, 40), jnp.where(is_night, dice.spread(5, 400), dice.spread(2, 15))),
        jnp.where(is_sky, 1, dice.uniform(2, 12)),
    )
    points += ~is_sky * dice.chance(0.5) * dice.spread(0.005, 0.15) * smoothed(points, dice.uniform(2, 10))
    return (
        jnp.where(is_sky, sky, jnp.where(is_night, night, day))
        + (is_night | is_sky | dice.chance(0.08)) * points
    )


# What a camera does to the light.


def demosaicked(dice, light):
    """From behind a Bayer mosaic, with the colours as differences from green."""
    rows, columns = (np.indices(light.shape[1:]) + (2 * dice.uniform(shape=(2, 1, 1))).astype(int)) % 2
    places = jnp.stack([(rows == 0) & (columns == 0), rows != columns, (rows == 1) & (columns == 1)])
    raw = jnp.sum(light * places, 0)

    def around(plane, axis, step=1):
        return jnp.roll(plane, step, axis) + jnp.roll(plane, -step, axis)

    # Better cameras interpolate along the edges.
    guesses = [around(raw, axis) / 2 + (2 * raw - around(raw, axis, 2)) / 4 for axis in (0, 1)]
    steps = [jnp.abs(jnp.roll(raw, 1, axis) - jnp.roll(raw, -1, axis)) + 1e-4 for axis in (0, 1)]
    directed = (guesses[0] * steps[1] ** 2 + guesses[1] * steps[0] ** 2) / (steps[0] ** 2 + steps[1] ** 2)
    green = jnp.where(dice.chance(0.5), directed, (around(raw, 0) + around(raw, 1)) / 4)
    green = jnp.where(places[1], raw, green)
    tints = (raw - green) * places[::2]
    for axis in (1, 2):
        tints += around(tints, axis) / 2
    return jnp.stack([green + tints[0], green, green + tints[1]])


def denoised(dice, values, noise):
    brightness = jnp.sum(LUMA * values, 0)
    tint, reach = smoothed(values - brightness, dice.uniform(0.5, 3)), dice.uniform(0.8, 2.5)
    mean = smoothed(brightness, reach)
    variance = jnp.maximum(smoothed((brightness - mean) ** 2, reach), 0)
    flattened = mean + variance / (variance + (dice.spread(0.5, 3) * noise) ** 2) * (brightness - mean)
    median = brightness
    for axis in (0, 1):
        before, after = jnp.roll(median, 1, axis), jnp.roll(median, -1, axis)
        median = jnp.clip(median, jnp.minimum(before, after), jnp.maximum(before, after))
    return (
        tint
        + brightness
        + dice.uniform(0.3, 1) * (jnp.where(dice.chance(0.6), flattened, median) - brightness)
    )


def compressed(dice, values):
    """As by JPEG, at a quality of 65 to 98, on a grid that a crop may have moved."""
    side, offset = values.shape[-1], dice.chance(0.7) * (8 * dice.uniform(shape=(2,))).astype(int)
    mixing = np.float32([LUMA.ravel(), [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]])
    planes = jnp.einsum("ab,bij->aij", mixing, jnp.roll(values, offset, (1, 2)), precision="highest")
    cosines, order = (
        np.float32(dct(np.eye(8), norm="ortho", axis=0)),
        np.add.outer(np.arange(8), np.arange(8)),
    )
    scale = dice.spread(0.05, 0.7)

    def rounded(planes, steps):
        blocks = planes.reshape(len(planes), -1, 8, planes.shape[-1] // 8, 8)
        steps = np.float32(steps)[:, None] * scale
        spectra = jnp.einsum("ai,chiwj,bj->chawb", cosines, blocks, cosines, precision="highest")
        spectra = jnp.round(255 * spectra / jnp.maximum(steps, 1)) * jnp.maximum(steps, 1) / 255
        return jnp.einsum("ai,chawb,bj->chiwj", cosines, spectra, cosines, precision="highest").reshape(
            planes.shape
        )

    tints = planes[1:].reshape(2, side // 2, 2, side // 2, 2).mean((2, 4))
    tints = rounded(tints, np.minimum(17 + 3.5 * order**2, 99))
    brightness = rounded(planes[:1], np.minimum(11 + 1.1 * order**1.9, 105))
    planes = jnp.concatenate([brightness, jax.image.resize(tints, (2, side, side), "linear")])
    values = jnp.einsum("ab,bij->aij", np.linalg.inv(mixing), planes, precision="highest")
    return jnp.roll(values, -offset, (1, 2))


def frame(dice, side, extent, support):
    """1 where the canvas is observed. Some pictures have holes."""
    margins = jnp.where(
        dice.chance(0.2), support * dice.uniform(0.5, 1.1), (extent + 4) * dice.uniform(0.7, 1.4)
    )
    margins = ~dice.chance(0.1) * (margins + dice.chance(0.15) * dice.uniform(0, side / 4, (2, 1)))
    rows, columns = jnp.abs(np.arange(side) - side / 2 + 0.5) <= jnp.maximum(side - margins, side / 3) / 2
    speckle = dice.uniform(shape=(side, side)) < dice.chance(0.03) * dice.spread(1e-3, 0.4)
    hole = dice.chance(0.04) & (region(dice, side, dice.spread(1e-3, 0.1)) > 0.5)
    return (rows[:, None] & columns & ~speckle & ~hole).astype(jnp.float32)


def shot(key, bank, side, support):
    dice = Dice(key)
    is_sky = dice.chance(0.03)
    is_night, is_phone = ~is_sky & dice.chance(0.2), ~is_sky & dice.chance(0.5)
    is_linear = is_sky | (~is_phone & ~is_night & dice.chance(0.55))
    is_grey = is_sky | dice.chance(jnp.where(is_linear, 0.55, 0.06))
    kind = dice.choice(*((0.75, 0.08, 0.1, 0.02, 0.05) if support > 100 else (0.58, 0.09, 0.13, 0.06, 0.14)))
    kind = jnp.where(is_sky & dice.chance(0.7), HAZE, kind)
    (psf, *sides), other, extent, varies = blurs(dice, kind, support)

    light = scene(dice, bank, side, is_night, is_sky, is_linear & dice.chance(0.6))
    light = jnp.where(is_grey, jnp.sum(LUMA * light, 0), light)
    # A background that is out of focus belongs to the scene, as does the softness of the lens.
    is_deep = ~is_sky & dice.chance(jnp.where(kind == POINT, 0.4, jnp.where(kind <= LINE, 0.08, 0)))
    subject = region(dice, side, dice.uniform(0.08, 0.5))
    bokeh = rendered(*cloud(dice, DISC, 1.0, dice.uniform(2, 9)), 0.4, 31)
    light += is_deep * (1 - subject) * (filtered(light, transfer_of(bokeh, side)) - light)
    is_enlarged = (kind <= LINE) & (extent > 14) & dice.chance(0.25 if support > 100 else 0.08)
    lens = dice.chance(jnp.where(is_phone, 0.85, 0.25)) * dice.uniform(0.3, jnp.where(kind <= LINE, 1, 0.75))
    light = smoothed(light, jnp.where(is_enlarged, dice.uniform(1, 2), lens)).clip(0)

    rows, columns = np.mgrid[-1 : 1 : 1j * side, -1 : 1 : 1j * side].astype(np.float32)
    angle = dice.uniform(0, 2 * np.pi)
    ramp = jnp.clip(jnp.cos(angle) * rows + jnp.sin(angle) * columns, -1, 1)
    shares = 1 - jnp.abs(ramp), jnp.maximum(-ramp, 0), jnp.maximum(ramp, 0)
    *parts, moving = (filtered(light, transfer_of(each, side)) for each in (psf, *sides, other))
    # A subject with a blur of its own is to be left as it is.
    moves = ~is_deep & ~is_sky & (kind <= LINE) & dice.chance(0.1)
    subject = moves * region(dice, side, dice.uniform(0.03, 0.25))
    blurred = sum(share * part for share, part in zip(shares, parts, strict=True))
    blurred, light = (each + subject * (moving - each) for each in (blurred, light))

    photons = jnp.where(is_night, dice.spread(120, 6000), dice.spread(500, 30000))
    is_white = is_linear & ~is_sky & dice.chance(0.65)
    floor = jnp.where(
        dice.chance(jnp.where(kind == POINT, 0.35, 0.05)), dice.uniform(0.03, 0.13), dice.spread(1e-3, 0.025)
    )
    variance = jnp.where(is_white, floor**2, blurred.clip(0) / photons + (dice.uniform(1, 4) / photons) ** 2)
    grain = dice.normal(blurred.shape)
    noisy = blurred + jnp.sqrt(variance) * jnp.where(is_grey, grain[0], grain)
    noisy += dice.chance(0.02) * (dice.uniform(shape=(side, side)) < 3e-4) * dice.uniform(0.2, 1)
    is_unbounded = is_linear & dice.chance(0.4)
    # A curve with a shoulder holds light that is brighter than the white of sRGB.
    white = jnp.where(is_phone & dice.chance(0.4), dice.uniform(1, 3), 1)
    noisy = jnp.where(is_phone & dice.chance(0.75), demosaicked(dice, noisy.clip(max=white)), noisy)

    contrast, exponent = is_phone * dice.uniform(0, 0.7), jnp.where(is_phone, dice.spread(0.85, 1.2), 1)
    crushed = is_phone * dice.chance(0.3) * dice.uniform(-0.04, 0.07)
    sharpening = dice.chance(jnp.where(is_phone, 0.8, 0.15)) * ~is_linear * dice.spread(0.2, 1.5)
    crisp = 1 + sharpening * (1 - gaussian(side, dice.uniform(0.6, 1.6)))
    crisp *= 1 + is_phone * dice.chance(0.2) * dice.uniform(0, 0.3) * (1 - gaussian(side, dice.spread(3, 20)))
    # Enlarging or warping the finished picture spreads its noise.
    spreading = gaussian(side, dice.chance(jnp.where(is_enlarged, 0.6, 0.06)) * dice.uniform(0.4, 1))

    def toned(light):
        bent = light.clip(0, white)
        values = encoded(bent / (1 + bent * (1 - 1 / white))) ** exponent
        values = jnp.clip((values - crushed) / (1 - crushed), 0, 1)
        values += contrast * (values**2 * (3 - 2 * values) - values)
        return jnp.where(is_linear, light, values)

    def bounded(values):
        return jnp.where(is_unbounded, values, values.clip(0, 1))

    values, truth = toned(noisy), toned(light)
    reduced = denoised(dice, values, jnp.sqrt(jnp.mean((values - toned(blurred)) ** 2)) + 1e-3)
    values = bounded(filtered(bounded(jnp.where(is_phone & dice.chance(0.8), reduced, values)), crisp))
    truth = filtered(bounded(truth), jnp.where(is_phone, crisp, 1) * spreading)
    is_jpeg = ~is_unbounded & dice.chance(jnp.where(is_phone, 0.8, jnp.where(is_linear, 0.05, 0.25)))
    values = bounded(filtered(jnp.where(is_jpeg, compressed(dice, values), values), spreading))
    values = jnp.where(is_unbounded, values, jnp.round(255 * values) / 255)
    values, truth = (jnp.where(is_grey, each[1], each) for each in (values, bounded(truth)))

    has_other_curve = ~is_unbounded & dice.chance(jnp.where(is_linear, 0.25, 0.07))
    is_curved = is_linear == has_other_curve
    values, truth = (jnp.where(is_curved, decoded(each), each) for each in (values, truth))
    is_plain = is_linear & ~is_curved & ~is_jpeg
    return Shot(
        observed=values,
        seen=frame(dice, side, extent, support),
        truth=truth + ~is_unbounded * jnp.maximum(light - white, 0),
        psf=psf,
        neighbour=sides[0],
        curvature=CURVATURE * is_curved,
        clip_level=jnp.where(is_unbounded | dice.chance(0.08), NO_CLIPPING, 0.985),
        noise=is_plain * dice.chance(0.35) * jnp.sqrt(variance.mean()) * dice.spread(0.9, 1.1),
        is_even=~varies & ~moves,
        is_sharp=kind == POINT,
    )
