"""The classes that a file may name. A name is looked up here or among the caller's own, and nowhere else."""

import importlib
import inspect

import equinox as eqx

import jaxbid

_PACKAGES = ("jaxbid.model.", "jaxbid.inference.", "jaxbid.presets.", "jaxbid.operators.filters")


def known_classes() -> dict[str, type]:
    """Every module of the engine, under its bare name, so that moving one spoils no file."""
    for home in jaxbid._HOMES:
        if f"jaxbid.{home}".startswith(_PACKAGES):
            importlib.import_module(f"jaxbid.{home}")
    found, waiting = {}, [eqx.Module]
    while waiting:
        kind = waiting.pop()
        waiting += kind.__subclasses__()
        if kind.__module__.startswith(_PACKAGES) and not inspect.isabstract(kind):
            found[kind.__name__] = kind
    return found
