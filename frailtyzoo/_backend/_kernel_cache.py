"""Compiled kernels on disk.

A kernel holds the code of those that it calls, but numba checks only the kernel's own file. So the cache is one
folder, named by a digest of every file that kernels are made from.
"""

import functools
import hashlib
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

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
    from numba.misc.appdirs import AppDirs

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


def cached_jit(function: Callable[..., Any], **options: Any) -> Any:
    """``numba.njit(cache=True)``, but never stale, and content with a machine where nothing can be written.

    A kernel is inlined in those that call it. Otherwise all calls would go to the copy that was loaded first, whose
    sums may be in another order, and a seed's draws would depend on what the process had run before.
    """
    dispatcher = numba.njit(forceinline=True, no_cfunc_wrapper=True, **options)(function)
    if not function.__module__.startswith("frailtyzoo.") or numba.config.DISABLE_JIT:
        return dispatcher
    try:
        from frailtyzoo._backend._numba_internals import keep_on_disk

        keep_on_disk(dispatcher, _folder(), source_digest(), _clear_older)
    except (ImportError, AttributeError, TypeError):
        # numba's internals have moved. Its own cache is right for an installed package, whose files change together.
        with suppress(RuntimeError):
            dispatcher.enable_caching()
    return dispatcher


def inner_jit(function: Callable[..., Any], **options: Any) -> Any:
    """For kernels to call, which then hold its code. Called from Python it stays the plain function."""
    return register_jitable(**options)(function)
