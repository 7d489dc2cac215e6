"""Make a measured PSF usable, while leaving a computed one exactly as it was meant."""

import numpy as np
from jaxtyping import Float

# A frame narrower than this has too little margin to show a background.
_MIN_FRAME = 9
# A spot counts as halfway between two samples up to this lopsidedness. About a sample it has 1 or more.
_LOPSIDED = 0.4


def clean(psfs: Float[np.ndarray, "..."]) -> tuple[Float[np.ndarray, "..."], list[str]]:
    """The PSFs without pedestal and with their spot at `shape // 2`, and a sentence for each change.

    Their mean decides, and all are moved alike: moving them apart would distort the image.
    """
    notes, axes = [], tuple(range(1, psfs.ndim))
    if _is_wrapped(psfs.mean(axis=0)):
        psfs = np.fft.fftshift(psfs, axes)
        notes.append("The PSF was stored with its origin in the corner, and was moved to the centre.")
    if level := _pedestal(psfs.mean(axis=0)):
        psfs = np.array([_above(psf, *_border(_sharpest_plane(psf))) for psf in psfs])
        notes.append(f"A background of {level:.4g} was subtracted from the PSF.")
    if any(offset := _offset(psfs.mean(axis=0))):
        psfs = _centred(psfs, (0, *offset))
        notes.append(f"The PSF was off-centre by ({', '.join(map(str, offset))}) pixels, and was centred.")
    if (fractions := _between_samples(psfs.mean(axis=0))).any():
        psfs = _shifted(psfs, np.append(0, -fractions))
        notes.append(
            "The PSF's centre lay between two pixels, and was moved onto one to keep the image in place."
        )
    return psfs, notes


def _peak(psf: Float[np.ndarray, "..."]) -> tuple[int, ...]:
    return tuple(int(index) for index in np.unravel_index(psf.argmax(), psf.shape))


def _is_wrapped(psf: Float[np.ndarray, "..."]) -> bool:
    """Whether the spot is split over the corners, as FFT code keeps it."""
    if min(psf.shape) < _MIN_FRAME or any(_peak(psf)):
        return False
    floor = psf[tuple(length // 2 for length in psf.shape)]
    across = [np.moveaxis(psf, axis, 0)[-1].max() for axis in range(psf.ndim)]
    return bool(min(across) - floor > 0.05 * (psf.max() - floor))


def _ring(plane: Float[np.ndarray, "..."], inset: int) -> list[Float[np.ndarray, " n"]]:
    """The sides of the frame that lies `inset` pixels inside a plane or a line."""
    inner = plane[(slice(inset, -inset or None),) * plane.ndim]
    if plane.ndim == 1:
        span = max(2, len(plane) // 8)
        return [inner[:span], inner[-span:]]
    return [inner[0], inner[-1], inner[:, 0], inner[:, -1]]


def _sharpest_plane(psf: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Out of focus, real light reaches the border, so a volume is judged by this."""
    return psf[_peak(psf)[:-2]].squeeze()


def _border(plane: Float[np.ndarray, "..."]) -> tuple[float, float]:
    """Its level and its noise."""
    sides = _ring(plane, 0)
    steps = np.concatenate([np.diff(side) for side in sides])
    return float(np.median(np.concatenate(sides))), float(steps.std() / np.sqrt(2))


def _pedestal(psf: Float[np.ndarray, "..."]) -> float | None:
    """The level of a flat background; wings, which fall off outwards, are none."""
    plane = _sharpest_plane(psf)
    if plane.ndim == 0 or min(plane.shape) < _MIN_FRAME:
        return None
    level, noise = _border(plane)
    uncertainty = 4 * noise / np.sqrt(sum(map(len, _ring(plane, 0))))
    rise = float(np.median(np.concatenate(_ring(plane, max(1, min(plane.shape) // 8))))) - level
    height = psf.max() - level
    flat = abs(rise) <= min(0.25 * abs(level), 0.05 * height) + uncertainty
    matters = abs(level) > uncertainty and abs(level) * psf.size > 0.01 * abs(psf.sum())
    return level if flat and matters and height > 10 * noise and height > 0 else None


def _above(psf: Float[np.ndarray, "..."], level: float, noise: float) -> Float[np.ndarray, "..."]:
    """Subtract the background, and clear what is only its noise: clipped, that would be a new pedestal."""
    signal = smoothed = psf - level
    axes = [axis for axis, length in enumerate(psf.shape) if length > 1]
    for axis in axes:
        smoothed = (np.roll(smoothed, 1, axis) + smoothed + np.roll(smoothed, -1, axis)) / 3
    significant = smoothed > 4 * noise / np.sqrt(3 ** len(axes))
    return np.where(significant | (signal == signal.max()), np.maximum(signal, 0), 0)


def _offset(psf: Float[np.ndarray, "..."]) -> tuple[int, ...]:
    """Whole pixels from the origin to a misplaced spot.

    A camera shake's trail is lopsided by nature, and where it lies is information. It is moved only
    if it misses the origin altogether.
    """
    origin = np.array(psf.shape) // 2
    core = np.argwhere(psf >= 0.1 * psf.max())
    weights = psf[tuple(core.T)]
    centre = weights @ core / weights.sum()
    # Half a pixel is the ambiguity of an even size, not an offset.
    offset = np.where(np.abs(centre - origin) > 0.75, np.rint(centre - origin), 0).astype(int)
    mirrored = np.rint(2 * centre - core).astype(int)
    inside = np.all((mirrored >= 0) & (mirrored < psf.shape), axis=1)
    symmetry = np.minimum(weights[inside], psf[tuple(mirrored[inside].T)]).sum() / weights.sum()
    misses_origin = np.any((origin < core.min(axis=0)) | (origin > core.max(axis=0)))
    misplaced = misses_origin or (symmetry > 0.8 and psf[tuple(origin)] < psf.max())
    return tuple(int(step) for step in offset * misplaced)


def _between_samples(psf: Float[np.ndarray, "..."]) -> Float[np.ndarray, " axes"]:
    """How far a spot lies before the origin, along the axes where it is in the middle of an even side.

    Many programs centre a PSF there. Taken as it is, it would move the result by half a pixel.
    """
    peak, fractions = _peak(psf), np.zeros(psf.ndim)
    core = np.argwhere(psf >= 0.3 * psf.max())
    is_spot = len(core) >= 0.4 * np.prod(np.ptp(core, axis=0) + 1) and len(core) < psf.size / 20
    if not is_spot or any(at not in ((n - 1) // 2, n // 2) for at, n in zip(peak, psf.shape, strict=True)):
        return fractions
    for axis, side in enumerate(psf.shape):
        line = psf[(*peak[:axis], slice(side // 2 - 2, side // 2 + 2), *peak[axis + 1 :])]
        if side % 2 == 0 and side >= _MIN_FRAME:
            # A spot about the middle falls off alike on both sides of it.
            lopsided, fall = np.abs(line - line[::-1]).sum(), line[1:3].sum() - line[::3].sum()
            fractions[axis] = -0.5 * (lopsided < _LOPSIDED * fall)
    return fractions


def _shifted(psf: Float[np.ndarray, "..."], steps: Float[np.ndarray, " axes"]) -> Float[np.ndarray, "..."]:
    """As a band-limited signal, which unlike linear interpolation does not widen it."""
    for axis in np.flatnonzero(steps):
        lines = np.moveaxis(psf, axis, -1)
        turn = np.exp(-2j * np.pi * np.fft.rfftfreq(lines.shape[-1]) * steps[axis])
        psf = np.moveaxis(np.fft.irfft(np.fft.rfft(lines) * turn, lines.shape[-1]), -1, axis)
    return np.maximum(psf, 0)


def _centred(psf: Float[np.ndarray, "..."], offset: tuple[int, ...]) -> Float[np.ndarray, "..."]:
    """Shifted within its frame, which may be as large as the image; if that loses light, padded."""
    padded = np.pad(psf, [(max(-2 * step, 0), max(2 * step, 0)) for step in offset])
    window = padded[tuple(slice(abs(step), abs(step) + n) for step, n in zip(offset, psf.shape, strict=True))]
    return window if np.abs(window).sum() >= 0.99 * np.abs(psf).sum() else padded
