"""Result files: netCDF, which plain xarray opens, and tidy CSV tables."""

import io
import os
from pathlib import Path

import xarray as xr

from ..errors import InputError
from ..support.checks import brief
from ..support.files import as_path, check_destination, write_atomically
from .provenance import with_provenance
from .tables import as_csv

FORMAT = "learnenv_jax result"
VERSION = 3
HDF5_SIGNATURE = b"\x89HDF"
NOT_RESULTS = {
    ".csv": "a table, and plots and joins need the .nc file: save both, as in --out run.nc --out run.csv",
    ".checkpoint": "a checkpoint, not a result: run its command again to finish it, and use the .nc file",
}


def check_result_path(name: str, path: Path, *, overwrite: bool, recorded: bool) -> None:
    if path.suffix.lower() not in (".nc", ".csv"):
        raise InputError(f"{name} {path} has an unknown ending: use .nc for netCDF or .csv for a table.")
    if recorded and path.suffix.lower() == ".csv":
        raise InputError(f"{name} {path} is a table, which has no room for recorded series: use a .nc file.")
    check_destination(name, path, overwrite=overwrite)


def save(data: xr.Dataset, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write a result atomically: as netCDF to `.nc`, or as a tidy table to `.csv`.

    Args:
        data: the result of `sweep`, `fit_kappa`, `join` or `means`.
        path: a file name that ends in `.nc` or `.csv`. A table has one row for each run and epoch, and no room for
            recorded series. Only a `.nc` file can be loaded again.
        overwrite: whether an existing file may be replaced.

    Returns:
        Nothing. After a crash the file holds either its old contents or all of the new ones.

    Examples:
        >>> data = le.sweep(le.SEPI(), le.OrnsteinUhlenbeck(gamma=0.05), steps=1e6)
        >>> le.save(data, "run.nc")
        >>> le.save(le.means(data), "means.csv")
    """
    path = as_path("path", path)
    if not isinstance(data, xr.Dataset):
        raise InputError(f"data={brief(data)} is not a Dataset: pass what sweep returned.")
    check_result_path("path", path, overwrite=overwrite, recorded="step" in data.dims)
    contents = as_csv(data) if path.suffix.lower() == ".csv" else _as_netcdf(data)
    write_atomically(path, lambda file: file.write(contents), overwrite=overwrite)


def _as_netcdf(data: xr.Dataset) -> memoryview:
    # Built in memory, because HDF5 does not recover from a full disk.
    contents = io.BytesIO()
    data.assign_attrs(format=FORMAT, format_version=VERSION).to_netcdf(contents, engine="h5netcdf")  # type: ignore[call-overload]
    return contents.getbuffer()


def load(path: str | os.PathLike) -> xr.Dataset:
    """Read a netCDF result, whole, into memory.

    Args:
        path: a `.nc` file from `save` or the command line, written by this release or an earlier one.

    Returns:
        The Dataset that was saved. That of an older format gains the variables that were added since.

    Examples:
        >>> data = le.sweep(le.SEPI(), le.OrnsteinUhlenbeck(gamma=0.05), steps=1e6)
        >>> le.save(data, "run.nc")
        >>> le.load("run.nc").cip.equals(data.cip)
        True
    """
    path = as_path("path", path)
    if not path.is_file():
        raise InputError(f"there is no file {path}: give the path of a result.")
    suffix = path.suffix.lower()
    if suffix in NOT_RESULTS:
        with path.open("rb") as file:
            if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
                raise InputError(f"{path} is {NOT_RESULTS[suffix]}.")
    try:
        # Given a path, HDF5 takes a lock, which some cluster file systems refuse.
        with path.open("rb") as file:
            data = xr.load_dataset(file, engine="h5netcdf")
    except PermissionError:
        raise InputError(f"{path} cannot be read: ask for permission, or give another file.") from None
    except Exception as error:  # HDF5 reports damage in many ways.
        raise InputError(
            f"{path} is damaged or is not netCDF ({str(error).splitlines()[0]}): give a .nc file that learnenv wrote."
        ) from error
    if data.attrs.get("format") != FORMAT:
        raise InputError(f"{path} is not a learnenv result: open it with xarray.load_dataset.")
    version = data.attrs.get("format_version", VERSION)
    if version > VERSION:
        raise InputError(
            f"{path} has the newer format {version}, and this release reads up to {VERSION}: upgrade learnenv_jax."
        )
    return _migrated(data, version)


def _migrated(data: xr.Dataset, version: int) -> xr.Dataset:
    if version < 2:
        data = with_provenance(data)
    if version < 3 and "status" in data and "slow_variable" not in data.variables:
        data = data.assign(slow_variable=xr.full_like(data["status"], -1, "int32"))
    return data
