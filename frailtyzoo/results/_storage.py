"""A fit as one netCDF file. docs/files.md describes the format."""

import dataclasses
import io
import json
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import TooLarge, available_memory, require_memory
from frailtyzoo._errors import DataError
from frailtyzoo._records import RECORDS, UNSAVED
from frailtyzoo.results._state import FitState

FORMAT_VERSION = 3
_MIB = 2**20


def _take_permissions(file: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if file.stat().st_gid != old.st_gid:
        try:
            os.chown(file, -1, old.st_gid)
        except OSError:
            # What the old group was allowed must not pass to another.
            mode &= ~stat.S_IRWXG
    # Some shared drives have no permissions to set.
    with suppress(OSError):
        file.chmod(mode)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is whole, with the same permissions."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist, so {target.name} cannot be written.")
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    scratch = target.with_name(f".{secrets.token_hex(8)}.part")
    old = target.stat() if target.exists() else None
    try:
        if old is not None:
            # The old file may be private, so nobody else may read the new one while it is written.
            scratch.touch(0o600)
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        if old is not None:
            _take_permissions(scratch, old)
        scratch.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(target)) from None
    finally:
        # On a drive that cannot be written, even a missing file may not be removed.
        with suppress(OSError):
            scratch.unlink()


def _encode(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, np.ndarray):
        if not value.size:
            return {"empty": value.shape}
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if dataclasses.is_dataclass(value):
        tag = next(tag for tag, cls in RECORDS.items() if cls is type(value))
        saved = [field.name for field in dataclasses.fields(value) if field.metadata != UNSAVED]
        return {"record": tag, "fields": {name: _encode(getattr(value, name), arrays) for name in saved}}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: xr.Dataset) -> Any:
    match value:
        case {"empty": shape} if 0 in shape:
            return np.zeros(shape)
        case {"array": number}:
            return np.array(arrays[f"a{number}"])
        case {"record": tag, "fields": fields}:
            return RECORDS[tag](**{name: _decode(item, arrays) for name, item in fields.items()})
        case {"dict": items}:
            return {key: _decode(item, arrays) for key, item in items.items()}
        case list():
            return tuple(_decode(item, arrays) for item in value)
    return value


def _write(tree: xr.DataTree, file: Path, encoding: dict[str, Any]) -> None:
    """After a write that fails, HDF5 ends the process. So it writes to memory, or else to room that has been tried."""
    most_bytes = int(1.2 * tree.nbytes) + 4 * _MIB
    # A buffer may be copied as it grows.
    if 3 * most_bytes < available_memory():
        image = io.BytesIO()
        tree.to_netcdf(image, engine="h5netcdf", encoding=encoding)
        file.write_bytes(image.getvalue())
        return
    with open(file, "wb") as trial:
        for _ in range(most_bytes // _MIB):
            trial.write(bytes(_MIB))
        os.fsync(trial.fileno())
    tree.to_netcdf(file, engine="h5netcdf", encoding=encoding)


def save(fit: FitState, posterior: dict[str, xr.Dataset], path: str | os.PathLike[str]) -> None:
    arrays: list[Array] = []
    layout = np.frombuffer(json.dumps(_encode(fit, arrays)).encode(), dtype=np.uint8)
    variables = {f"a{k}": ([f"a{k}_{axis}" for axis in range(array.ndim)], array) for k, array in enumerate(arrays)}
    content = xr.Dataset({"layout": ("byte", layout), **variables})
    root = xr.Dataset(attrs={"format": "frailtyzoo", "format_version": FORMAT_VERSION})
    checksums = {"/fit": {name: {"fletcher32": True} for name in content}}
    with replacing(path) as scratch:
        _write(xr.DataTree.from_dict({"/": root, "fit": content, **posterior}), scratch, checksums)


@contextmanager
def _opened(file: Path, **options: Any) -> Iterator[xr.Dataset]:
    """Given a name, HDF5 would want a lock, which another program may hold and some shared drives lack."""
    with open(file, "rb") as handle, xr.open_dataset(handle, engine="h5netcdf", **options) as dataset:
        yield dataset


def read(path: str | os.PathLike[str]) -> FitState:
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    with open(file, "rb") as handle:
        if handle.read(8) != b"\x89HDF\r\n\x1a\n":
            raise DataError(f"{file} is not a saved frailtyzoo fit: it is not a netCDF-4 file.")
    try:
        with _opened(file, decode_cf=False, phony_dims="access") as root:
            kind = root.attrs.get("format")
            version = root.attrs.get("format_version", 0)
        if str(kind) != "frailtyzoo":
            raise DataError(f"{file} is a netCDF file, but not a saved frailtyzoo fit.")
        if version > FORMAT_VERSION:
            raise DataError(
                f"{file} has the newer format {version}; this frailtyzoo reads up to {FORMAT_VERSION}. Upgrade it."
            )
        with _opened(file, group="fit", decode_times=False, decode_timedelta=False) as content:
            require_memory(content.nbytes / 4, f"Opening {file}", "Open it on a larger machine.")
            fit = _decode(json.loads(content["layout"].to_numpy().tobytes()), content)
        if not isinstance(fit, FitState):
            raise TypeError("it holds no fit")
        return fit
    except (DataError, TooLarge, PermissionError):
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, OverflowError) as error:
        raise DataError(
            f"{file} is cut short or damaged, and cannot be opened ({error}). Save or copy it again."
        ) from None
