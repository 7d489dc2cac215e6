"""`save` and `load`: models, methods and posteriors as a description in JSON, and the arrays that it names.

A description is a string, a number, a boolean or null, which stands for itself; a list; or an object with one
of the keys `array`, `tuple`, `dict`, `class`, `type`, `penalty`, `function` and `own`.

A class is written under its name in `CLASSES`, whatever it is called in the source and wherever it lives. A
field that is added to a class needs a default. Any other change needs a step in `_migrated`.
"""

import dataclasses
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxbid import io
from jaxbid.inference.evidence import Basis, Evidence
from jaxbid.inference.families import Dense, Diagonal, Joint, Point, Sampled, Spectral
from jaxbid.inference.method import Method, Pyramid, Repeat, Update
from jaxbid.inference.posterior import Estimate, History, Posterior
from jaxbid.inference.sampling import Draws
from jaxbid.inference.solvers.linear import CG, FFT, Filling
from jaxbid.inference.solvers.projected import Parametric, Projected, Scaled
from jaxbid.inference.solvers.splitting import ADMM, KernelADMM, Linearized
from jaxbid.io.archive import SUFFIX, read_archive, refusing, write_archive
from jaxbid.model.arguments import allows, checked
from jaxbid.model.constraints import Box
from jaxbid.model.declaration import Gamma, GaussianNoise, Latent, Model
from jaxbid.model.forward.base import Convolved, Linear
from jaxbid.model.forward.frames import Frames
from jaxbid.model.forward.likelihood import Exact, Filled, Gradients
from jaxbid.model.forward.poses import Poses
from jaxbid.model.forward.varying import Varying
from jaxbid.model.learned.factor import Denoiser
from jaxbid.model.noise import CameraNoise, CountNoise, PhotonTransfer, PoissonNoise
from jaxbid.model.numbers import joined, leaf
from jaxbid.model.penalties import (
    Absolute,
    Cauchy,
    Converted,
    Custom,
    Huber,
    Log,
    Mixture,
    Power,
    Square,
    as_penalty,
)
from jaxbid.model.priors.base import FilterFunction
from jaxbid.model.priors.emission import Flat, NoMoats, Significance
from jaxbid.model.priors.experts import Experts
from jaxbid.model.priors.filtered import ImageFilters, Prior
from jaxbid.model.priors.partitions import Blocks, LabelMap, Spanning, name_of
from jaxbid.model.psf.forms import AiryPSF, DiscPSF, GaussianPSF, LinePSF, MoffatPSF
from jaxbid.model.psf.optics import OpticsPSF
from jaxbid.model.psf.unknown import PSF, NearStart, Trail
from jaxbid.operators.linear import NamedFilters
from jaxbid.presets.preset import Preset
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Stage

# The array that holds the description, as UTF-8, and its greatest length.
_TEXT, _LONGEST = "description", 2**22
# The names are part of the format, and never change. A file can name no other class of jaxbid.
CLASSES: dict[str, type] = {
    "ADMM": ADMM,
    "Absolute": Absolute,
    "AiryPSF": AiryPSF,
    "Axes": Spanning,
    "Basis": Basis,
    "Blocks": Blocks,
    "Box": Box,
    "CG": CG,
    "CameraNoise": CameraNoise,
    "Cauchy": Cauchy,
    "Convolved": Convolved,
    "CountNoise": CountNoise,
    "Denoiser": Denoiser,
    "Dense": Dense,
    "Diagonal": Diagonal,
    "DiscPSF": DiscPSF,
    "Draws": Draws,
    "Estimate": Estimate,
    "Evidence": Evidence,
    "Exact": Exact,
    "Experts": Experts,
    "FFT": FFT,
    "Filled": Filled,
    "Filling": Filling,
    "Flat": Flat,
    "Frames": Frames,
    "Gamma": Gamma,
    "GaussianNoise": GaussianNoise,
    "GaussianPSF": GaussianPSF,
    "Gradients": Gradients,
    "History": History,
    "Huber": Huber,
    "Joint": Joint,
    "KernelADMM": KernelADMM,
    "LabelMap": LabelMap,
    "Latent": Latent,
    "LinePSF": LinePSF,
    "Linearized": Linearized,
    "Log": Log,
    "Method": Method,
    "Mixture": Mixture,
    "Model": Model,
    "MoffatPSF": MoffatPSF,
    "NamedFilters": NamedFilters,
    "NearStart": NearStart,
    "NoMoats": NoMoats,
    "OpticsPSF": OpticsPSF,
    "PSF": PSF,
    "Parametric": Parametric,
    "PhotonTransfer": PhotonTransfer,
    "Point": Point,
    "PoissonNoise": PoissonNoise,
    "Poses": Poses,
    "Posterior": Posterior,
    "Power": Power,
    "Preset": Preset,
    "Prior": Prior,
    "Projected": Projected,
    "Pyramid": Pyramid,
    "Recipe": Recipe,
    "Repeat": Repeat,
    "Sampled": Sampled,
    "Scaled": Scaled,
    "Significance": Significance,
    "Spectral": Spectral,
    "Square": Square,
    "Stage": Stage,
    "Trail": Trail,
    "Update": Update,
    "Varying": Varying,
    "ImageFilters": ImageFilters,
}
_NAMES = {kind: name for name, kind in CLASSES.items()}


@checked()
def save(path: str | os.PathLike[str], value: Any, *, force: bool = False) -> Path:
    """Write a model, a method or a posterior to a file, which appears whole or not at all.

    The file holds numbers and names, but no code. Your own functions and classes are saved by name, and must
    be handed to `load` again.

    Args:
        path: Its name ends in `.npz`.
        value: One of those, any part of one, or several in a list, a tuple or a dict.
        force: Replace the file if it exists.
    """
    path, encoder = Path(path), _Encoder()
    if path.suffix != SUFFIX:
        raise ValueError(f"The name of a model's file must end in {SUFFIX}, but is {path}.")
    text = json.dumps({"value": encoder.describe(value), "own": list(encoder.own)}).encode()
    if len(text) > _LONGEST:
        raise ValueError("This value has too many parts to be saved; keep long lists of numbers in arrays.")
    io.check_destination(path, overwrite=force)
    with io.StagedFiles(overwrite=force) as files, files.open(path) as stream:
        write_archive(stream, "model", {_TEXT: np.frombuffer(text, np.uint8), **encoder.arrays})
    return path


@checked()
def load(
    path: str | os.PathLike[str], *, own: Mapping[str, Any] | Iterable[Any] = (), max_bytes: int = 2**30
) -> Any:
    """Read what `save` wrote. Nothing that the file names is imported, and nothing in it is run.

    Args:
        path: The file.
        own: Your own functions and classes that it needs: a list of them, or a dict by name. A lambda or a
            `Linear` has the name of its place, such as `"image.penalty"`. The error lists what is missing.
        max_bytes: A file that holds more is refused before it is unpacked.

    Raises:
        ValueError: If the file is damaged, too large or of a later version, or needs what `own` lacks.
    """
    given = dict(own) if isinstance(own, Mapping) else {getattr(each, "__name__", ""): each for each in own}
    with refusing(path, "model"):
        version, arrays = read_archive(path, "model", max_bytes)
        description, needed = _parsed(arrays.pop(_TEXT, np.zeros(0)))
    if missing := [name for name in needed if name not in given]:
        example = ", ".join(f"{name[:80]!r}: ..." for name in missing[:20])
        raise ValueError(f"{path} needs code of your own, which no file holds. Pass own={{{example}}}.")
    with refusing(path, "model"):
        try:
            return _Decoder(arrays, given, version).build(description)
        # The checks of a class expect fields that its constructor has converted.
        except (TypeError, AttributeError, LookupError, ArithmeticError) as error:
            raise ValueError(f"a part of it is of the wrong kind ({error})") from error


def _parsed(text: np.ndarray) -> tuple[Any, list[str]]:
    try:
        whole = json.loads(text.tobytes()) if text.nbytes <= _LONGEST else None
    except ValueError:
        whole = None
    match whole:
        case {"value": description, "own": list(needed)} if all(isinstance(name, str) for name in needed):
            return description, needed
    raise ValueError("its description is missing or damaged")


class _Encoder:
    """Describes one pytree.

    Attributes:
        arrays: Those that the description refers to.
        own: The user's functions and classes, under the names by which it does.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.own: dict[str, Any] = {}

    def describe(self, value: Any, place: str = "") -> Any:
        """`place` holds the attributes and the indices that lead to `value`."""

        def part(name: Any, item: Any) -> Any:
            return self.describe(item, f"{place}.{name}".removeprefix("."))

        if isinstance(value, jax.core.Tracer | Converted):
            raise ValueError(f"{place or 'It'} is traced; save it outside jit, vmap and grad.")
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value, place)
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) in (list, tuple):
            items = [part(*each) for each in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if type(value) is dict and all(type(key) is str for key in value):
            return {"dict": {key: part(key, item) for key, item in value.items()}}
        if isinstance(value, Custom | FilterFunction):
            function = self.describe(joined(value.parameters, value.skeleton), place)
            return {"penalty" if isinstance(value, Custom) else "function": function}
        if isinstance(value, type):
            return {"type": self._class_name(value, place)}
        # Linear holds a traced function, which no file can.
        if isinstance(value, eqx.Module) and not isinstance(value, Linear):
            fields = {
                each.name: part(each.name, getattr(value, each.name)) for each in dataclasses.fields(value)
            }
            return {"class": self._class_name(type(value), place), "fields": fields}
        if not callable(value):
            raise TypeError(
                f"{place or 'It'} is of the type {type(value).__name__}, which cannot be saved. Models, "
                "methods, posteriors, their parts and arrays can, also in lists, tuples and dicts whose keys "
                "are strings."
            )
        numbers = [self._array(each, place) for each in jax.tree.leaves(value) if eqx.is_array(each)]
        return {"own": self._own_name(value, place), "numbers": numbers}

    def _array(self, value: Any, place: str) -> dict[str, Any]:
        if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biufc":
            raise TypeError(f"{place or 'It'} is an array of {value.dtype}, which cannot be saved.")
        name = str(len(self.arrays))
        self.arrays[name] = np.asarray(value)
        node = {"array": name, "jax": isinstance(value, jax.Array)}
        # A static field may hold a NumPy scalar, which can be hashed, but not an array.
        return node | {"scalar": True} if isinstance(value, np.generic) else node

    def _class_name(self, kind: type, place: str) -> Any:
        return _NAMES.get(kind) or {"own": self._own_name(kind, place), "numbers": []}

    def _own_name(self, thing: Any, place: str) -> str:
        """The name of a function or class of the user's, unless that is taken, and otherwise its place."""
        if earlier := [name for name, each in self.own.items() if each is thing]:
            return earlier[0]
        name = str(getattr(thing, "__name__", ""))
        name = name if name.isidentifier() and name not in self.own else place or "function"
        while name in self.own:
            name += "_"
        self.own[name] = thing
        return name


class _Decoder:
    """Builds one pytree from `arrays` and the caller's `own` code. Any flaw is a `ValueError`."""

    def __init__(self, arrays: dict[str, np.ndarray], own: Mapping[str, Any], version: int) -> None:
        self._arrays, self._own, self._version = arrays, own, version

    def build(self, node: Any) -> Any:
        match node:
            case None | bool() | int() | float() | str():
                return node
            case list():
                return [self.build(each) for each in node]
            case {"tuple": list(items)}:
                return tuple(map(self.build, items))
            case {"dict": dict(items)}:
                return {key: self.build(each) for key, each in items.items()}
            case {"array": str(name), "jax": bool(is_jax)} if name in self._arrays:
                # Each is used once, so that a small file cannot ask for much memory.
                array = self._arrays.pop(name)
                if node.get("scalar"):
                    return array[()]
                keeps_type = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
                return jnp.asarray(array) if is_jax and keeps_type else array
            case {"penalty": function}:
                return as_penalty(self._function(function))
            case {"function": function}:
                return FilterFunction(self._function(function))
            case {"type": name}:
                return self._class(name)
            case {"class": name, "fields": dict(fields)}:
                name, values = _migrated(name, {k: self.build(v) for k, v in fields.items()}, self._version)
                return self._module(self._class(name), values)
            case {"own": str(name), "numbers": list(numbers)} if name in self._own:
                return _with_numbers(name, self._own[name], self.build(numbers))
        raise ValueError("its description is damaged")

    def _function(self, node: Any) -> Any:
        if not callable(function := self.build(node)) or isinstance(function, type):
            raise ValueError(f"it needs a function where it is given the type {type(function).__name__}")
        return function

    def _class(self, name: Any) -> type:
        if isinstance(name, str) and name not in CLASSES:
            raise ValueError(f"it holds the class {name[:60]!r}, which this version of jaxbid lacks")
        if not isinstance(kind := CLASSES[name] if isinstance(name, str) else self.build(name), type):
            raise ValueError(f"it needs a class where it is given the type {type(kind).__name__}")
        return kind

    def _module(self, kind: type, values: dict[str, Any]) -> Any:
        """A module from its fields, without its constructor but with the checks that follow that."""
        if not issubclass(kind, eqx.Module):
            raise ValueError(f"{kind.__name__} is no Equinox module")
        module, fields = object.__new__(kind), {each.name: each for each in dataclasses.fields(kind)}
        if unknown := values.keys() - fields.keys():
            raise ValueError(
                f"its {kind.__name__} has the field {min(unknown)[:60]!r}, which this version lacks"
            )
        for name, field in fields.items():
            value = values[name] if name in values else _default(kind, field)
            if kind in _NAMES and not allows(field.type, value):
                raise ValueError(f"the {name} of its {kind.__name__} is of the wrong kind")
            object.__setattr__(module, name, value)
        for base in kind.__mro__:
            if "__check_init__" in vars(base):
                vars(base)["__check_init__"](module)
        return module


def _migrated(name: Any, fields: dict[str, Any], version: int) -> tuple[Any, dict[str, Any]]:
    """The class and the fields that stand today for those of a file of this version."""
    if version < 2 and name == "_Alone":
        name = "ImageFilters"
    if version < 2 and name == "Basis":
        fields = {"omitted" if key == "lack" else key: value for key, value in fields.items()}
    if version < 2 and name == "Prior":
        fields |= _prior_of_version_1(fields)
    return name, fields


def _prior_of_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """A strength of 1 then stood for none, and a Student-t kept its numbers in its strength's `Gamma`."""
    strength, exponent = fields["strength"], fields["exponent"]
    is_usual = exponent is not None and np.all(exponent == 0.5) and name_of(fields["regions"]) == "response"
    if (
        fields["name"] == "StudentT"
        and is_usual
        and isinstance(strength, Gamma)
        and np.all(strength.confidence < 1)
    ):
        scale, dof = strength.mean**-0.5, strength.confidence / (1 - strength.confidence)
        return {"strength": Gamma(), "scale": leaf(scale), "dof": leaf(dof)}
    has_none = exponent is None and fields["penalty"].degree is None
    return {"lacks_strength": has_none and eqx.tree_equal(strength, leaf(1.0)) is True}


def _default(kind: type, field: dataclasses.Field[Any]) -> Any:
    """The value of a field that was added after the file was written."""
    value = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if value is dataclasses.MISSING:
        raise ValueError(f"its {kind.__name__} lacks the field {field.name!r}")
    return field.metadata.get("converter", lambda same: same)(value)


def _with_numbers(name: str, thing: Any, numbers: list[Any]) -> Any:
    """The caller's function, with the arrays that were saved in place of those that it has as a pytree."""
    arrays, rest = eqx.partition(thing, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    if not all(map(eqx.is_array, numbers)) or list(map(np.shape, leaves)) != list(map(np.shape, numbers)):
        raise ValueError(f"what was given as {name!r} holds other arrays than what was saved")
    return eqx.combine(jax.tree.unflatten(structure, numbers), rest) if numbers else thing
