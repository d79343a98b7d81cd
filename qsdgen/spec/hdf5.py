"""Numeric variables of a .mat file of version 7.3, which is HDF5 with every array transposed."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from qsdgen.spec.values import check_size

_NUMERIC_CLASSES = (
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)


def _member(group: h5py.Group, name: str) -> Any:
    """HDF5 can point into other files, which MATLAB never does, and which is not followed."""
    if isinstance(group.get(name, getlink=True), h5py.HardLink):
        member = group[name]
        if not (isinstance(member, h5py.Dataset) and (member.external or member.is_virtual)):
            return member
    raise ValueError("is not stored in the file itself")


def _numbers(dataset: h5py.Dataset) -> np.ndarray:
    check_size(dataset.shape[::-1])
    stored = dataset[()]
    return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored


def _sparse(group: h5py.Group) -> Any:
    """Compressed columns: `jc` is where each column starts in `data`, and `ir` holds the rows."""
    starts = _numbers(_member(group, "jc")).ravel()
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    check_size(shape)
    if "data" not in group:
        return np.zeros(shape)
    data, rows = (_numbers(_member(group, part)).ravel() for part in ("data", "ir"))
    matrix = scipy.sparse.csc_matrix((data, rows, starts), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def _matlab_class(member: Any) -> str:
    return np.asarray(member.attrs.get("MATLAB_class", "")).astype(str).item()


def read_hdf5(path: Path, wanted: list[str]) -> tuple[dict[str, Any], str]:
    """The wanted variables that are there, and in words what the file holds."""
    found = {}
    with h5py.File(path, "r") as file:
        names = [name for name in file if not name.startswith("#")]
        for name in (name for name in wanted if name in names):
            try:
                member = _member(file, name)
                # An empty array stores its shape in place of its entries.
                if _matlab_class(member) in _NUMERIC_CLASSES and not member.attrs.get("MATLAB_empty", 0):
                    found[name] = _sparse(member) if isinstance(member, h5py.Group) else _numbers(member).T
            except ValueError as error:
                raise ValueError(f"{name} {error}") from None
        objects = " (MATLAB objects, such as ss or tf, only MATLAB can read)" * ("#subsystem#" in file)
    return found, (", ".join(names[:12]) or "nothing") + objects
