"""Bayesian blind image deconvolution on JAX.

The names in `__init__.pyi` are imported when they are first used, so that the command line starts quickly.
"""

import lazy_loader

from jaxbid.runtime.internals import watch_for_forks as _watch_for_forks

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


_watch_for_forks()
