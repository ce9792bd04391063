"""How kernels are compiled."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral
from numba.extending import intrinsic
from numpy.typing import NDArray

from bqr_models.kernels.plumbing import references
from bqr_models.kernels.plumbing.caching import KernelCache
from bqr_models.kernels.plumbing.linking import Callee, WholeProgram

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]
type Integers = NDArray[np.int64]
type Scalars = Any  # a NumPy record, whose fields a kernel reads and writes by name

_OPTIONS = {
    "error_model": "numpy",
    # Enough to vectorise sums, while NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    # Without Numba's runtime a kernel cannot allocate, and pays nothing to count references.
    "_nrt": False,
}
# Unless `forceinline` is given, a callee inherits it from whichever caller is compiled first.
_JIT = _OPTIONS | {"nopython": True, "no_cfunc_wrapper": True, "forceinline": False}
_SETTINGS = _JIT, Callee, WholeProgram, references.CODE  # on which cached code depends


class _CalledByKernels(CPUDispatcher):
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        # Numba would compile a callee again for each constant that it is given.
        return super().get_call_template(
            tuple(map(unliteral, arguments)), {name: unliteral(x) for name, x in keywords.items()}
        )

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled  # with nothing for Python to call


class _Kernel(CPUDispatcher):
    """What Python calls. Where another kernel names it, Numba is given its form as a callee."""

    def __init__(self, function: Any, **inlining: Any) -> None:
        super().__init__(function, {}, _JIT | {"nogil": True} | inlining, WholeProgram)
        self._inlining = inlining
        self._cache = KernelCache(function, _SETTINGS)

    @functools.cached_property
    def _callee(self) -> Any:
        options = _JIT | {"no_cpython_wrapper": True} | self._inlining
        return _CalledByKernels(self.py_func, {}, options, Callee)

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self._callee)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on first use. It releases the GIL, so chains can run in threads."""
    return cast(F, _Kernel(function))


#: A released name. Every kernel is now compiled together with all that it calls.
outermost = kernel


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` into each kernel that calls it, as suits a part of an inner loop."""
    if function.__annotations__.get("return", Any) in (float, int, bool, None):
        return cast(F, _Kernel(function, forceinline=True))
    # Numba's own inlining compiles it again at every call, but lets it return a view of an array.
    return cast(F, _Kernel(function, inline="always"))


def named_scalars(**first: float) -> Scalars:
    """Return numbers that a kernel can change in place, each with the type of its first value."""
    fields = np.dtype([(name, type(value)) for name, value in first.items()], align=True)
    return np.array([tuple(first.values())], fields).view(np.recarray)[0]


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
    shape = signature.args, signature.return_type
    compiled: Any = CFunc(function.py_func, shape, {}, dict(_OPTIONS), WholeProgram)
    compiled._cache = KernelCache(function.py_func, _SETTINGS)
    compiled.compile()
    return compiled
