"""All that we use of numba's internals: a cache in a folder of our choice, in which a damaged file is a miss."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache, _CacheLocator
from numba.core.serialize import dumps

from frailtyzoo._backend._progress import say_compiling


class _Nowhere(NullCache):
    def load_overload(self, signature: Any, target_context: Any) -> None:
        say_compiling()


class _Files(CompileResultCacheImpl):
    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        """With a checksum, since damaged machine code would end the process."""
        content = dumps(super().reduce(compiled))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        checksum, content = payload
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("The kernel on disk is damaged.")
        return super().rebuild(target_context, pickle.loads(content))


def keep_on_disk(dispatcher: Any, folder: Path | None, digest: str, after_saving: Callable[[Path], None]) -> None:
    """Give a kernel its cache, which holds for as long as the `digest` does."""
    if folder is None:
        dispatcher._cache = _Nowhere()
        return
    function = dispatcher.py_func
    file = function.__code__.co_filename

    class Locator(_CacheLocator):
        _py_file = file

        @classmethod
        def from_function(cls, *_: Any) -> "Locator":
            return cls()

        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> str:
            return digest

        def get_disambiguator(self) -> str:
            # Files in different folders may share a name.
            return f"{Path(file).parent.name}-{function.__code__.co_firstlineno}"

    class Files(_Files):
        _locator_classes = (Locator,)

    class OnDisk(FunctionCache):
        _impl_class = Files

        def load_overload(self, signature: Any, target_context: Any) -> Any:
            compiled = None
            try:
                compiled = super().load_overload(signature, target_context)
            except Exception:
                # A damaged pickle can raise anything. The index goes too, as saving would read it again.
                with suppress(OSError):
                    self.flush()
            if compiled is None:
                say_compiling()
            return compiled

        def save_overload(self, signature: Any, compiled: Any) -> None:
            # A full disk costs the next process a wait. It must not cost this fit.
            with suppress(Exception):
                super().save_overload(signature, compiled)
                after_saving(Path(self.cache_path))

    dispatcher._cache = OnDisk(function)
