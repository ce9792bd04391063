"""How kernels are compiled and cached on disk."""

import functools
import hashlib
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic
from numpy.typing import NDArray

from bqr_models.kernels.linking import SelfContained

type Floats = NDArray[np.float64]
type Integers = NDArray[np.int64]

_OPTIONS = {
    "cache": True,
    "error_model": "numpy",
    # Enough to vectorise sums, while NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    # Without Numba's runtime a kernel cannot allocate, and pays nothing to count references.
    "_nrt": False,
    "pipeline_class": SelfContained,
}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on first use. It releases the GIL, so chains can run in threads."""
    with _cache_for(function):
        return cast(F, numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` into each kernel that calls it, so that a loop round it can vectorise."""
    return cast(F, numba.njit(inline="always", **_OPTIONS | {"cache": False})(function))


def by_address(signature: Any) -> Any:
    """Return ``call(address, arguments)``, with which a kernel runs a `callback`."""

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            kinds = [context.get_value_type(kind) for kind in signature.args]
            shape = ir.FunctionType(context.get_value_type(signature.return_type), kinds)
            unpacked = [builder.extract_value(values[1], i) for i in range(len(kinds))]
            return builder.call(builder.inttoptr(values[0], shape.as_pointer()), unpacked)

        return signature.return_type(numba.int64, numba.types.Tuple(signature.args)), generate

    return call


@functools.cache
def callback(function: Any, signature: Any) -> Any:
    """Compile a kernel so that another can call it by address, and both stay cached."""
    with _cache_for(function.py_func):
        return numba.cfunc(signature, **_OPTIONS)(function.py_func)


@contextmanager
def _cache_for(function: Callable[..., Any]) -> Iterator[None]:
    """Key the cache on every kernel file that `function` draws on: Numba watches only its own."""
    with global_compiler_lock:  # the setting is shared, and chains may compile on several threads
        configured = numba.config.CACHE_DIR
        home = configured or Path(__file__).parent / "__pycache__"
        numba.config.CACHE_DIR = os.fspath(Path(home, _fingerprint(function.__module__)))
        try:
            yield
        finally:
            numba.config.CACHE_DIR = configured


@functools.cache
def _fingerprint(module_name: str) -> str:
    module = sys.modules[module_name]
    # Asking a lazy module for any attribute may set off its imports.
    values = [value for value in vars(module).values() if not inspect.ismodule(value)]
    origins = {str(getattr(value, "__module__", "")) for value in values}
    imported = sorted(name for name in origins - {module_name} if name.startswith(__package__))
    try:
        source = inspect.getsource(module)
    except (OSError, TypeError):  # a notebook has no file
        source = ""
    return hashlib.sha256("".join([source, *map(_fingerprint, imported)]).encode()).hexdigest()[:12]
