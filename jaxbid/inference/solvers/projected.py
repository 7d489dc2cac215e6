"""Constrained minimisation over a small field, such as a PSF on the simplex."""

from collections.abc import Callable
from dataclasses import KW_ONLY

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.model.arguments import checked
from jaxbid.model.constraints import Projection
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.linear import Convolution
from jaxbid.operators.space import Field, Index, Scalar, Space, fast_size


@checked()
class Projected(AbstractSolver):
    """Accelerated projected gradients (FISTA), with the curvature formed once on a small grid.

    Args:
        iterations: Steps in one update.
        momentum: Go on by this share of the way from the last update's solution to this one's. The PSF and
            the image hold each other back, so alternating between them creeps.
    """

    iterations: int = eqx.field(static=True, default=30)
    _: KW_ONLY
    momentum: Number | None = eqx.field(default=None, converter=leaf)

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> Field | None:
        for term in quadratic.terms:
            # Its step needs a bound on the curvature, which the nearest circulant matrix need not be.
            if term.target is not None and not isinstance(term.operator, Convolution):
                raise self.refuse(term.source)
        return None if self.momentum is None else start

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: Field | None
    ) -> tuple[Field, Field | None]:
        slope = quadratic.gradient(start)
        curve, steepest = local_curvature(quadratic, fixed_sum="simplex" in project.constraints)

        def iterate(index: Index, carried: tuple[Field, Field]) -> tuple[Field, Field]:
            field, ahead = carried
            moved = project(ahead - (slope + curve(ahead - start)) / steepest)
            return moved, moved + (index / (index + 3)) * (moved - field)

        solution = jax.lax.fori_loop(0, self.iterations, iterate, (start, start))[0]
        if memory is None:
            return solution, None
        return project(solution + self.momentum * (solution - memory)), solution


def local_curvature(quadratic: Quadratic, fixed_sum: bool) -> tuple[Callable[[Field], Field], Scalar]:
    """A cheap product with the curvature, and a bound on its eigenvalues.

    A convolution with uneven weights counts at its greatest weight, so the curvature is never too low.
    """
    space = quadratic.space
    wide = [term for term in quadratic.terms if isinstance(term.operator, Convolution)]
    narrow = Quadratic(
        space, terms=tuple(term for term in quadratic.terms if not isinstance(term.operator, Convolution))
    )
    power = sum(
        (term.operator.total_power(jnp.max(term.weight)) for term in wide),
        start=0 if quadratic.power is None else quadratic.power,
    )
    # Only lags within the field matter, and they fit on a grid of twice its size.
    grid = tuple(min(fast_size(2 * k - 1), n) for k, n in zip(space.shape, space.canvas, strict=True))
    lags = Space(grid, space.canvas, grid, space.spacing, is_kernel=True)
    small = jnp.fft.rfftn(jnp.fft.ifftshift(lags.invert(jnp.broadcast_to(power, space.spectrum_shape)))).real
    if fixed_sum:
        # No step changes the sum, so its curvature, by far the greatest, need not shorten them.
        small = small.at[(0,) * small.ndim].set(0)
    steepest = jnp.max(small) + sum(
        term.operator.greatest_power(jnp.max(term.weight)).astype(small.dtype) for term in narrow.terms
    )

    def curve(field: Field) -> Field:
        curved = jnp.fft.irfftn(small * jnp.fft.rfftn(field, grid), grid)[tuple(map(slice, space.shape))]
        return curved + narrow.apply(field) if narrow.terms else curved

    return curve, steepest + jnp.finfo(small.dtype).tiny ** 0.5
