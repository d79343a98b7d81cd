"""Plant matrices from MATLAB, Octave and numpy files. Nothing in such a file is ever run or unpickled."""

import os
import pickle
import subprocess
import sys
import unicodedata
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.spec import values
from qsdgen.spec.octave import is_octave_text, read_octave

_MAT_TIMEOUT = 120
SAMPLE_TIMES = ("Ts", "dt")
_SAVE_MAT = (
    "In MATLAB or Octave, save plain matrices with their sample time: "
    "[A, B, C, D, Ts] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7'). "
    "That loses the system's delays: give them as timing.delay"
)
_SAVE_NPZ = "Save dense arrays by name: numpy.savez('plant.npz', A=A, B=B), after .toarray() on a sparse one"


def _find(name: str, folder: Path) -> Path:
    """The file, also where its name was written on another operating system."""
    portable = name.replace("\\", "/")
    for spelling in (name, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD"))):
        try:
            if (folder / spelling).is_file():
                return folder / spelling
        except OSError as error:
            raise InputError(f"plant.file {values.shown(name)} cannot be read: {error.strerror}") from None
    raise InputError(f"plant.file is {values.shown(name)}, but there is no such file from {folder.resolve()}")


def _check_size(path: Path, name: str, shape: tuple[int, ...]) -> None:
    try:
        values.check_size(shape)
    except ValueError as error:
        raise InputError(f"plant.file {path.name}: {name} {error}") from None


def _parse_mat(path: Path, wanted: list[str]) -> tuple[dict[str, Any], str]:
    """The wanted variables that are there, and in words what the file holds."""
    import scipy.io
    import scipy.sparse

    if scipy.io.matlab.matfile_version(str(path))[0] == 2:
        from qsdgen.spec.hdf5 import read_hdf5

        return read_hdf5(path, wanted)
    try:
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(str(path))}
        contents = ", ".join(list(shapes)[:12]) or "nothing"
    except TypeError:
        # scipy cannot list a file that holds an object, but it can read the plain variables beside one.
        shapes, contents = {}, "MATLAB objects (such as ss or tf), which only MATLAB can read"
    for name in wanted:
        _check_size(path, name, shapes.get(name, ()))
    loaded = scipy.io.loadmat(str(path), variable_names=wanted)
    found = {name: loaded[name] for name in wanted if _is_numeric(loaded.get(name))}
    for matrix in found.values():
        if scipy.sparse.issparse(matrix) and matrix.format == "csc":
            matrix.check_format(full_check=True)
    return found, contents


def _serve_mat() -> None:
    """The other end of `_read_mat`."""
    try:
        answer: Any = _parse_mat(Path(sys.argv[1]), sys.argv[2:])
    except InputError as error:
        answer = error
    except Exception as error:
        answer = ValueError(str(error) or type(error).__name__)
    pickle.dump(answer, sys.stdout.buffer)


def _read_mat(path: Path, wanted: list[str]) -> tuple[dict[str, Any], str]:
    """`_parse_mat` in a process of its own: one wrong byte in a file can crash a binary reader outright."""
    if is_octave_text(path):
        return read_octave(path, wanted)
    with path.open("rb") as file:
        if file.read(8).startswith((b"Octave-1", b"\x89HDF", b"\x1f\x8b")):
            raise ValueError("it is in Octave's -binary, -hdf5 or -zip format")
    done = subprocess.run(
        [sys.executable, "-P", "-c", f"from {__name__} import _serve_mat; _serve_mat()", path, *wanted],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=_MAT_TIMEOUT,
        check=False,
    )
    if done.returncode != 0:
        raise ValueError(f"the reader stopped with status {done.returncode}, so the file is likely damaged")
    answer = pickle.loads(done.stdout)
    if isinstance(answer, Exception):
        raise answer
    return answer


def _read_npz(path: Path, wanted: list[str]) -> tuple[dict[str, Any], str]:
    """As `_parse_mat`."""
    found = {}
    with zipfile.ZipFile(path) as archive:
        names = [member.removesuffix(".npy") for member in archive.namelist()]
        for name in (name for name in wanted if name in names):
            with archive.open(f"{name}.npy") as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(file)
                if dtype.kind not in "biufc" or 0 in shape:
                    continue
                _check_size(path, name, shape)
                file.seek(0)
                found[name] = np.lib.format.read_array(file, allow_pickle=False)
    return found, ", ".join(names[:12]) or "nothing"


def _is_numeric(value: Any) -> bool:
    return hasattr(value, "dtype") and value.dtype.kind in "biufc" and 0 not in value.shape


def _matrix(path: Path, name: str, value: Any) -> Array:
    try:
        return values.array(value.astype(float) if value.dtype.kind == "b" else value)
    except ValueError as error:
        raise InputError(f"plant.file {path.name}: {name} {error}") from None


def read_matrices(name: str, folder: Path, *, with_output: bool) -> dict[str, Array]:
    """A and B; with `with_output`, C too, and D where the file has one; and any of `SAMPLE_TIMES`."""
    path = _find(name, folder)
    readers = {".mat": (_read_mat, _SAVE_MAT), ".npz": (_read_npz, _SAVE_NPZ)}
    if path.suffix.lower() not in readers:
        raise InputError(f"plant.file is {values.shown(name)}, but must be a .mat or .npz file")
    read, how_to_save = readers[path.suffix.lower()]
    needed = ["A", "B", "C"] if with_output else ["A", "B"]
    optional = ["E", *SAMPLE_TIMES, *(["D"] if with_output else [])]
    try:
        with warnings.catch_warnings(action="ignore"):
            found, contents = read(path, needed + optional)
    except InputError:
        raise
    except Exception as error:  # A damaged file makes these readers raise errors of almost any type.
        reason = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"plant.file {path.name} cannot be read ({reason}). {how_to_save}") from None

    if missing := [key for key in needed if key not in found]:
        raise InputError(
            f"plant.file {path.name} has no numeric matrix {' or '.join(missing)}: it holds {contents}. "
            + how_to_save
        )
    matrices = {key: _matrix(path, key, found[key]) for key in (*needed, "D") if key in found}
    for key in SAMPLE_TIMES:
        if key in found and found[key].size == 1:
            matrices[key] = _matrix(path, key, found[key])
    A = matrices["A"]
    square = "E" in found and A.size > 1 and found["E"].shape == A.shape
    if square and not np.array_equal(_matrix(path, "E", found["E"]), np.eye(len(A))):
        raise InputError(
            f"plant.file {path.name} holds a square E, as a descriptor system E dx/dt = A x + B u does: "
            "save E\\A and E\\B as A and B, and leave E out"
        )
    if matrices["B"].shape == (1, len(np.atleast_2d(A))):
        matrices["B"] = matrices["B"].ravel()  # A .mat file stores a flat list as a row.
    return matrices
