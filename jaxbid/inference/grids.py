"""Many fits of one shape, in chunks that fit in memory, shared among the devices."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, Shaped

from jaxbid.inference.fitting import fit, prepare
from jaxbid.inference.method import Method
from jaxbid.inference.posterior import Posterior
from jaxbid.model.arguments import checked
from jaxbid.model.declaration import Model
from jaxbid.model.numbers import named_leaves, replace_leaves
from jaxbid.runtime.programs import Program
from jaxbid.runtime.threads import side_by_side, thread_count

Summary = Callable[[Posterior], Any]

_MEMBERS = PartitionSpec("members")
# A first guess at the images that one fit holds. The compiler has the last word.
_IMAGES_PER_FIT = 64
# Fits take unequal times, which many small chunks even out.
_CHUNKS_PER_THREAD = 8


@checked("observed")
def grid(
    model: Model,
    observed: Float[ArrayLike, "*frame"],
    axes: Mapping[str, Any],
    method: Method | None = None,
    *,
    mask: Shaped[ArrayLike, "*frame"] | None = None,
    summary: Summary | None = None,
    max_bytes: int = 2**30,
) -> Any:
    """Fit every combination of some leaves' values, on all the devices of this process.

    Args:
        model, observed, method, mask: As for `fit`.
        axes: The values of each leaf, under its name: `"image.strength"`, `"image.1.penalty.epsilon"`,
            `"psf"`, `"method.tolerance"`, or `"observed"` for a batch of images.
        summary: A JAX function that reduces each posterior to what is to be kept, such as a score.
        max_bytes: The most memory that one device may use at a time. The results are kept besides.

    Returns:
        The posteriors or their summaries, as NumPy arrays whose first axes are those of `axes`.
    """
    inputs = prepare(model, observed, method, mask)
    # Beside the model's own leaves, which come under their bare names.
    shared = inputs.model, {"method": inputs.method, "observed": inputs.observed, "mask": inputs.weight}
    values = _checked(axes, named_leaves(shared[0]) | named_leaves(shared[1]), inputs.observed.dtype)
    shape = tuple(len(each) for each in values.values())
    total = math.prod(shape)
    mesh = Mesh(np.array(jax.local_devices()[:total]), ("members",))

    def chunk(start: int, size: int) -> dict[str, Array]:
        # The last member fills up the last chunk, so that one program serves them all.
        indices = np.unravel_index(np.minimum(np.arange(start, start + size), total - 1), shape)
        picked = {name: each[index] for (name, each), index in zip(values.items(), indices, strict=True)}
        return jax.device_put(picked, NamedSharding(mesh, _MEMBERS))

    shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
    # A lone CPU device runs one fit at a time, so its chunks are shared among threads.
    threads = thread_count() if mesh.size == 1 and mesh.devices[0].platform == "cpu" else 1
    shares = mesh.size if threads == 1 else _CHUNKS_PER_THREAD * threads
    most, needed = math.ceil(total / shares), _IMAGES_PER_FIT * inputs.observed.nbytes
    each = max(1, min(most, max_bytes // needed))
    while True:
        each = math.ceil(most / math.ceil(most / each))
        first = shared, chunk(0, each * mesh.size)
        jitted = _FIT_CHUNK.jitted(*first, mesh=mesh, summary=summary)
        program = jitted.lower(*jax.tree.leaves(first)).compile()
        needed = _bytes_used(program)
        if needed <= max_bytes:
            break
        if each == 1:
            raise ValueError(f"One fit needs {needed} bytes, but the memory is limited to {max_bytes}.")
        each = max(1, each * max_bytes // needed)
    size = each * mesh.size
    parts = side_by_side(
        lambda start: jax.device_get(program(*jax.tree.leaves((shared, chunk(start, size))))),
        range(0, total, size),
        min(threads, max_bytes // max(needed, 1)),
    )
    return jax.tree.map(
        lambda *parts: np.concatenate(parts)[:total].reshape(shape + parts[0].shape[1:]), *parts
    )


def _checked(axes: Mapping[str, Any], leaves: Mapping[str, Any], dtype: np.dtype) -> dict[str, np.ndarray]:
    if not axes:
        raise ValueError("A grid needs at least one axis.")
    values = {name: np.asarray(each, dtype) for name, each in axes.items()}
    for name, each in values.items():
        if name not in leaves:
            raise ValueError(f"There is no number called {name!r}; there are {', '.join(leaves)}.")
        if each.ndim == 0 or len(each) == 0 or each.shape[1:] != leaves[name].shape:
            raise ValueError(
                f"The axis {name!r} must list values of shape {leaves[name].shape}, but is {each.shape}."
            )
    return values


def _bytes_used(program: jax.stages.Compiled) -> int:
    """On each device; 0 if the compiler does not say."""
    usage = program.memory_analysis()
    if usage is None:
        return 0
    return usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes


def _fit_chunk(shared: Any, members: dict[str, Array], mesh: Mesh, summary: Summary | None) -> Any:
    def fit_one(shared: Any, member: dict[str, Array]) -> Any:
        model, rest = (
            replace_leaves(tree, {name: member[name] for name in member.keys() & named_leaves(tree).keys()})
            for tree in shared
        )
        posterior = fit(model, rest["observed"], rest["method"], mask=rest["mask"])
        return posterior if summary is None else summary(posterior)

    # Each device runs its own loops, and waits for no other.
    return jax.shard_map(
        jax.vmap(fit_one, (None, 0)),
        mesh=mesh,
        in_specs=(PartitionSpec(), _MEMBERS),
        out_specs=_MEMBERS,
        check_vma=False,
    )(shared, members)


_FIT_CHUNK = Program(_fit_chunk, "mesh", "summary")
