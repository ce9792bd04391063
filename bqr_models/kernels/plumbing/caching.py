"""Keeping a kernel's machine code on disk, under a name that changes with all that it uses.

Numba watches only the file that defines a function, though the code of its callees and the values
of its global constants are compiled into it.
"""

import contextlib
import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core import caching
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

from bqr_models.kernels.plumbing.notice import announce_compiling

# Numba compiles its own versions of these packages' functions.
_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}
_DIGEST_MARK = b"\nbqr_models sha256 "


class _DigestedFiles(IndexDataCacheFile):
    """Machine code ends in its digest, since damage that still unpickles would crash the process.

    Pickle ignores what follows its own end. These methods are private hooks of Numba.
    """

    def _dump(self, value: Any) -> bytes:
        content = super()._dump(value)
        return content + _DIGEST_MARK + hashlib.sha256(content).digest()

    def _load_data(self, name: str) -> Any:
        content, mark, digest = Path(self._data_path(name)).read_bytes().rpartition(_DIGEST_MARK)
        if mark and hashlib.sha256(content).digest() != digest:
            return None
        return super()._load_data(name)


class _CheckedCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _DigestedFiles(self.cache_path, self._impl.filename_base, stamp)


class _AnyFolder:
    """Numba passes over a folder that it cannot write to, such as one built into an image."""

    get_cache_path: Callable[[], str]

    def ensure_cache_path(self) -> None:
        if not Path(self.get_cache_path()).is_dir():
            raise FileNotFoundError(self.get_cache_path())


class _GivenFolder(_AnyFolder, caching.UserProvidedCacheLocator):
    pass


class _FolderBesideSource(_AnyFolder, caching.InTreeCacheLocator):
    pass


class _ReadOnlyCache(_CheckedCache):
    class _impl_class(caching.CompileResultCacheImpl):  # a private hook of Numba
        _locator_classes = (_GivenFolder, _FolderBesideSource)


class KernelCache(NullCache):
    """Numba's cache, opened on first use, when every callee is defined.

    Where no folder can be written, each process compiles for itself what it cannot read.
    """

    def __init__(self, function: Any, settings: Any) -> None:
        self._function, self._settings = function, settings

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled code, or None, after which Numba compiles it."""
        for kind in (_CheckedCache, _ReadOnlyCache):
            cache = self._open(signature, kind)
            try:
                if (compiled := cache.load_overload(signature, context)) is not None:
                    return compiled
            except Exception:  # a damaged file can make pickle raise any error
                with contextlib.suppress(OSError):
                    cache.flush()  # or else saving would read the damaged index again
        announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep the compiled code if there is room for it."""
        with contextlib.suppress(OSError):
            self._open(signature, _CheckedCache).save_overload(signature, compiled)

    def _open(self, signature: Any, kind: type) -> Any:
        function = self._function
        facts = _facts((function, getattr(signature, "args", signature), self._settings), set())
        digest = hashlib.sha256("\n".join(facts).encode()).hexdigest()[:16]
        # Numba names the files after the function, in whichever folder it can write to.
        renamed = FunctionType(
            function.__code__, function.__globals__, closure=function.__closure__
        )
        renamed.__qualname__ = f"{function.__qualname__}-{digest}"
        try:
            return kind(renamed)
        except (RuntimeError, OSError):  # there is no such folder, or no source file
            return NullCache()


def root_folder() -> Path | None:
    """Return the folder below which the package's kernels are written, if any can be."""
    try:
        own = Path(_CheckedCache(root_folder).cache_path)
    except (RuntimeError, OSError):
        return None
    return Path(__file__).parents[2] if own.name == "__pycache__" else own.parent


def _facts(value: Any, seen: set[Any]) -> Iterator[str]:
    """Describe a value and all that it refers to, in the same words in every process."""
    parts: Any = ()
    if isinstance(value, FunctionType | type):
        yield f"{value.__module__}.{value.__qualname__} {getattr(value, '_fields', '')}"
        if value not in seen and str(value.__module__).partition(".")[0] not in _LIBRARIES:
            seen.add(value)
            parts = _class_parts(value) if isinstance(value, type) else _function_parts(value)
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_names, value.co_varnames, value.co_consts
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, np.ndarray):
        parts = value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple | list):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        parts = value
    elif isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    elif hasattr(value, "__wrapped__"):  # a kernel or an intrinsic
        options = getattr(value, "targetoptions", {})
        parts = value.__wrapped__, options.get("inline"), options.get("forceinline")
    elif hasattr(value, "instance_class") and hasattr(value, "fields"):  # a named tuple's type
        parts = value.instance_class, tuple(value)
    else:
        yield re.sub(r" at 0x\w+", "", repr(value))
    for part in parts:
        yield from _facts(part, seen)


def _class_parts(kind: type) -> list[Any]:
    methods = [each for each in vars(kind).values() if isinstance(each, FunctionType)]
    return [*methods, dict(getattr(kind, "__members__", {}))]


def _function_parts(function: FunctionType) -> list[Any]:
    names = _names(function.__code__)
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    opened = set()
    for each in used:  # grows, to follow a name such as package.module.kernel
        if isinstance(each, ModuleType) and each not in opened:
            opened.add(each)
            if each.__name__.partition(".")[0] not in _LIBRARIES:
                used += [vars(each)[name] for name in names if name in vars(each)]
    return [function.__code__, function.__defaults__, *used]


def _names(code: CodeType) -> list[str]:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]
