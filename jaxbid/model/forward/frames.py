"""Several observations of one scene."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Num

from jaxbid.model.arguments import checked
from jaxbid.model.forward.base import AbstractForward, Exposure, as_blur, as_forward
from jaxbid.model.noise import AbstractNoise
from jaxbid.model.numbers import Number, Real, stacked
from jaxbid.model.psf.unknown import PSF
from jaxbid.operators.linear import shifting
from jaxbid.operators.space import Shape, Space, pad_centred

# The room for shifts grows in steps of this many pixels, so that new shifts seldom compile again.
_ROOM = 4


@checked("psfs", "shifts", "noise")
class Frames(AbstractForward):
    """Several observations of one scene, along the first axis of the observation and of its mask.

    Args:
        psfs: For each frame an array, a `PSF` to estimate it, or a forward model such as `Varying`.
        shifts: For each frame, how far the scene has moved in it along each axis of space, in pixels of the
            image. They need not be whole.
        noise: A noise model for each frame, in place of the model's. Without them each frame gets a copy of
            the model's, and so its own precision, if that is inferred.
        max_shift: The longest shift along any axis, for which the canvas makes room. By default that of
            `shifts`; it must be given if they are traced.
    """

    psfs: tuple[PSF | Number | AbstractForward, ...]
    shifts: Number | None
    noise: tuple[AbstractNoise, ...] | None
    room: int = eqx.field(static=True)

    def __init__(
        self,
        psfs: Iterable[PSF | ArrayLike | AbstractForward],
        *,
        shifts: ArrayLike | None = None,
        noise: Iterable[AbstractNoise] | None = None,
        max_shift: Real | None = None,
    ) -> None:
        self.psfs = (
            tuple(as_blur(each, "Frames", "psfs") for each in psfs) if isinstance(psfs, Iterable) else ()
        )
        if not self.psfs or any(isinstance(psf, Frames) for psf in self.psfs):
            raise ValueError(
                "Frames takes as psfs a list with one PSF or forward model for each frame, and no Frames."
            )
        count = len(self.psfs)
        self.noise = None if noise is None else tuple(noise) if isinstance(noise, Iterable) else ()
        if self.noise is not None and (
            len(self.noise) != count or not all(isinstance(each, AbstractNoise) for each in self.noise)
        ):
            raise ValueError(f"Frames takes a list of {count} noise models; one for all goes to the Model.")
        try:
            self.shifts = None if shifts is None else stacked(shifts)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Frames takes shifts of shape ({count}, axes), not {shifts!r}.") from error
        if self.shifts is not None and (self.shifts.ndim != 2 or len(self.shifts) != count):
            raise ValueError(f"Frames takes shifts of shape ({count}, axes), not {self.shifts.shape}.")
        self.room = _room(self.shifts, max_shift)

    def __call__(self, image: Num[Array | np.ndarray, "..."]) -> Float[Array, "..."]:
        """With a periodic boundary."""
        image, shape = jnp.asarray(image) * 1.0, image.shape
        space, images = Space.plain(shape), [image] * len(self.psfs)
        self.support(shape)
        if self.shifts is not None:
            images = [shifting(each, space).apply(image)[0] for each in jnp.asarray(self.shifts, image.dtype)]
        return jnp.stack([forward(each) for forward, each in zip(self._forwards(), images, strict=True)])

    def image_shape(self, observed: Shape) -> Shape:
        if len(observed) < 2 or observed[0] != len(self.psfs):
            raise ValueError(
                f"Frames has {len(self.psfs)} PSFs, so the observation needs as many frames along its first "
                f"axis, but its shape is {observed}."
            )
        shapes = {forward.image_shape(observed[1:]) for forward in self._forwards()}
        if len(shapes) > 1:
            raise ValueError(
                f"The items of Frames must see one image, but their shapes are {sorted(shapes)}."
            )
        return shapes.pop()

    def support(self, frame: Shape) -> Shape:
        if self.shifts is not None and self.shifts.shape[1] != len(frame):
            raise ValueError(f"The shifts have {self.shifts.shape[1]} axes, but the image has {len(frame)}.")
        supports = [forward.support(frame) for forward in self._forwards()]
        return tuple(max(sides) + 2 * self.room for sides in zip(*supports, strict=True))

    def check(self, observed: Shape, space: Space, mask: Any) -> None:
        for index, forward in enumerate(self._forwards()):
            forward.check(observed[1:], space, None)
            if not (mask is None or isinstance(mask, jax.core.Tracer) or np.any(np.asarray(mask)[index])):
                raise ValueError(f"The mask hides all of frame {index}; leave that frame out.")

    def exposures(self, noise: AbstractNoise) -> tuple[Exposure, ...]:
        noises = self.noise or [noise] * len(self.psfs)
        return tuple(
            Exposure(f".{index}", forward, noises[index], None if self.shifts is None else self.shifts[index])
            for index, forward in enumerate(self._forwards())
        )

    def split(self, observed: Any) -> list[Any]:
        return [None if observed is None else observed[index] for index in range(len(self.psfs))]

    def joined(self, psfs: Sequence[Array]) -> Array:
        """Padded to one support. Forward models of unlike shapes have no stack, and give an empty array."""
        shapes = {psf.shape for psf in psfs}
        if len(shapes) > 1 and any(isinstance(psf, AbstractForward) for psf in self.psfs):
            return jnp.zeros((len(psfs), 0), psfs[0].dtype)
        return jnp.stack([pad_centred(psf, tuple(map(max, zip(*shapes, strict=True)))) for psf in psfs])

    def _forwards(self) -> list[AbstractForward]:
        return list(map(as_forward, self.psfs))


def _room(shifts: Number | None, max_shift: Real | None) -> int:
    if shifts is None:
        return 0
    if isinstance(shifts, jax.core.Tracer):
        if max_shift is None:
            raise ValueError("These shifts are traced, so Frames needs a max_shift to make room for them.")
        longest = 0.0
    else:
        longest = float(np.max(np.abs(np.asarray(shifts))))
    limit = longest if max_shift is None else max_shift
    if not longest <= limit < math.inf:
        raise ValueError(f"The shifts must be finite and within any max_shift, but one is {longest:g}.")
    return _ROOM * math.ceil(limit / _ROOM)
