"""Compiled kernels on disk, and all that we use of numba's internals.

A kernel holds the code of those that it calls, but numba checks only the kernel's own file. So the cache is one
folder, named by a digest of every file that kernels are made from.
"""

import functools
import hashlib
import os
import pickle
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.caching import CompileResultCacheImpl, FunctionCache, _CacheLocator
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.serialize import dumps
from numba.extending import register_jitable
from numba.misc.appdirs import AppDirs

from frailtyzoo._backend._progress import say_compiling
from frailtyzoo._backend._resources import probe_folder

_PACKAGE = Path(__file__).resolve().parents[1]
_MAKES_KERNELS = re.compile(
    r"^from frailtyzoo\._backend\._jit import (?:\([^)]*|.*)kernel\b|^(?:import|from) numba\b|^\s*@[\w.]*kernel\b",
    re.MULTILINE,
)
_IMPORT = re.compile(r"^from frailtyzoo\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_CONSTANT = re.compile(r"\b[A-Z_][A-Z0-9_]+\b")
_DIGEST_LENGTH = 16


@functools.cache
def source_digest() -> str:
    """Changes with any file that defines a kernel, or from which such a file imports a CONSTANT."""
    sources = {
        ".".join(file.relative_to(_PACKAGE).with_suffix("").parts): file.read_text(encoding="utf-8")
        for file in _PACKAGE.rglob("*.py")
        if file.stem.isidentifier()
    }
    with_kernels = {module for module, text in sources.items() if _MAKES_KERNELS.search(text)}
    with_constants = {
        origin
        for module in with_kernels
        for origin, names in _IMPORT.findall(sources[module])
        if origin in sources and _CONSTANT.search(names)
    }
    digest = hashlib.sha256()
    for module in sorted(with_kernels | with_constants):
        digest.update(f"{module}\0{sources[module]}\0".encode())
    return digest.hexdigest()[:_DIGEST_LENGTH]


@functools.cache
def _folder() -> Path | None:
    """The first that can be written of numba's three places: the user's choice, the package, the user's cache."""
    if not (_PACKAGE / "_backend" / "_jit.py").is_file():
        # Without sources, nothing could tell that a cache is stale.
        return None
    # Installations of different versions must not clear each other's kernels.
    own = f"frailtyzoo-{hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:8]}"
    places = [_PACKAGE / "__pycache__" / "kernels", Path(AppDirs("numba", appauthor=False).user_cache_dir) / own]
    if numba.config.CACHE_DIR:
        places.insert(0, Path(numba.config.CACHE_DIR) / own)
    for place in places:
        folder = place.absolute() / source_digest()
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            probe_folder(folder)
            return folder
    return None


@functools.cache
def _clear_older(folder: Path) -> None:
    for other in folder.parent.iterdir():
        if other != folder and re.fullmatch(f"[0-9a-f]{{{_DIGEST_LENGTH}}}", other.name):
            shutil.rmtree(other, ignore_errors=True)
    # Release 0.1.0 kept its kernels beside the byte code.
    for file in _PACKAGE.rglob("__pycache__/*.nb[ic]"):
        with suppress(OSError):
            file.unlink()


class _Locator(_CacheLocator):
    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file = file
        # Files in different folders may share a name.
        self._where = f"{Path(file).parent.name}-{function.__code__.co_firstlineno}"

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(_folder())

    def get_source_stamp(self) -> str:
        return source_digest()

    def get_disambiguator(self) -> str:
        return self._where


class _Files(CompileResultCacheImpl):
    _locator_classes = (_Locator,)

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        """With a checksum, since damaged machine code would end the process."""
        content = dumps(super().reduce(compiled))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        checksum, content = payload
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("The kernel on disk is damaged.")
        return super().rebuild(target_context, pickle.loads(content))


class _OnDisk(FunctionCache):
    _impl_class = _Files

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:
            # A damaged pickle can raise anything. The index goes too, as saving would read it again.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A full disk, or an index that cannot be mended, costs the next process a wait. It must not cost this fit.
        with suppress(Exception):
            super().save_overload(signature, compiled)
            _clear_older(_folder())


class _SelfContained(JITCodeLibrary):
    """Machine code that calls its own copy of each kernel within it.

    numba optimises a callee again in every caller, which reorders its sums, and then binds all calls to the copy
    that was loaded first. The last digits, and so a seed's draws, would depend on what the process had run before.
    """

    def _finalize_final_module(self) -> None:
        # Later callers still link the shared form, in which equal copies merge.
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._finalize_final_module()


class _KernelCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        say_compiling()
        self.state.library = _SelfContained(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def cached_jit(function: Callable[..., Any], **options: Any) -> Any:
    """``numba.njit(cache=True)``, but never stale, and content with a machine where nothing can be written."""
    dispatcher = numba.njit(pipeline_class=_KernelCompiler, no_cfunc_wrapper=True, **options)(function)
    if function.__module__.startswith("frailtyzoo.") and _folder() and not numba.config.DISABLE_JIT:
        dispatcher._cache = _OnDisk(function)
    return dispatcher


def inner_jit(function: Callable[..., Any], **options: Any) -> Any:
    """For kernels to call, which then hold its code. Called from Python it stays the plain function."""
    return register_jitable(**options)(function)
