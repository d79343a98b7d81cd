"""Plants and times in the forms in which people have them."""

import control
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
from spec_samples import DATA, TEXT, changed, loaded, refusal, saved

from qsdgen.spec.reader import load_spec

A, B = np.array(DATA["plant"]["A"]), np.array(DATA["plant"]["B"])
C = np.array([[1.0, 0.0]])


def with_plant(plant):
    return changed(plant=plant, sensor__range=1.0)


def write(folder, suffix, **matrices):
    path = folder / f"plant{suffix}"
    scipy.io.savemat(path, matrices) if suffix == ".mat" else np.savez(path, **matrices)
    return path


@pytest.mark.parametrize(
    "changes",
    [
        {"plant__A": "[0 1; -1 0]", "plant__B": "[0; 2.5]"},
        {"plant__A": "[0,1;-1,0];", "plant__B": "[0 2.5]'"},
        {"plant__A": "[\n 0, 1.  % speed\n \N{MINUS SIGN}1 ... more\n .0e0\n]"},
        {"plant__B": [0, 2.5], "sensor__range": "[1 4]", "sensor__bits": 12.0},
        {"plant__A": A.astype(np.int8), "plant__B": B.astype(np.float32).ravel(), "plant__D": 0},
        {"plant__A": scipy.sparse.csr_array(A), "sensor__range": np.array([[1], [4]])},
        {"plant__A": [A[0], (-1, 0)], "sensor__bits": np.int64(12), "period": np.float64(0.01)},
        {"period": "10 ms"},
        {"period": "10000\N{MICRO SIGN}s"},
        {"period": "100\N{NO-BREAK SPACE}Hz"},
        {"period": "0.1 kHz"},
    ],
)
def test_another_form_gives_the_clean_spec(changes):
    assert loaded(changed(**changes)) == loaded(DATA)


def test_times_are_the_decimals_that_were_written():
    spec = load_spec(changed(period="0.7 ms", timing={"delay": "2.1 ms", "jitter": "9 us"}))
    assert (spec.period, spec.delay, spec.jitter) == (0.0007, 0.0021, 9e-6)


def test_one_state_takes_plain_numbers():
    spec = load_spec(with_plant({"A": -0.5, "B": [1, 2], "C": [1, 3, 4], "states": "v", "input_units": "N"}))
    assert (spec.n, spec.m, spec.p, spec.states, spec.input_units) == (1, 2, 3, ("v",), ("N", "N"))


def test_the_spec_does_not_share_the_callers_arrays():
    mine = A.copy()
    spec = load_spec(changed(plant__A=mine))
    mine[0, 0] = 7
    assert spec.A[0, 0] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant__A": "[0 1; -1]"}, "rows of different lengths"),
        ({"plant__A": "[0 1; -k/m 0]"}, "plant.A, row 2, column 1: 'k' is not known"),
        ({"plant__A": "[0 1; 1 - 2]"}, "rows of different lengths"),
        ({"plant__A": "[0 1; Inf 0]"}, "must be finite"),
        ({"plant__A": "[0 1; 1e999 0]"}, "must be finite"),
        ({"plant__A": "[0 1; 1+2i 0]"}, "complex"),
        ({"plant__A": A + 1j}, "plant.A row 1, column 1 is complex"),
        ({"plant__A": "[0 1; -1,5 0]"}, "decimal comma"),
        ({"plant__B": "[0,05; 2,5]"}, "decimal comma"),
        ({"plant__A": "[[0, 1], [-1, 0]]"}, "a list of lists takes no quotes"),
        ({"plant__D": [[0, 1]]}, "plant.D is 1 x 2, but must be 2 x 1"),
        ({"period": "2,5 ms"}, "decimal point"),
        ({"period": "10 Ms"}, "period is the text"),
        ({"period": "1 mHz"}, "period is the text"),
        ({"period": "0 Hz"}, "above 0"),
        ({"timing__delay": "1 kHz"}, "timing.delay is the text"),
    ],
)
def test_a_doubtful_form_is_refused(changes, message):
    assert message in refusal(changed(**changes))


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace, scipy.signal.lti])
def test_state_space_objects(make):
    system = make(A, B, C, 0)
    clean = loaded(with_plant({"A": A, "B": B, "C": C}))
    assert loaded(with_plant(system)) == loaded(with_plant({"system": system})) == clean
    assert load_spec(with_plant(make(A, B, np.eye(2), np.zeros((2, 1))))).full_state
    assert load_spec(with_plant({"system": system, "C": [0, 1]})).C.tolist() == [[0, 1]]


def test_labels_come_from_the_system_unless_the_spec_has_its_own():
    system = control.ss(A, B, C, 0, states=["angle", "rate"], inputs=["torque"])
    spec = load_spec(with_plant({"system": system, "inputs": ["current"]}))
    assert (spec.states, spec.inputs) == (("angle", "rate"), ("current",))


@pytest.mark.parametrize(
    "plant",
    [
        {"num": [0, 4, 12], "den": "[2 6 4 0]"},
        control.tf([2, 6], [1, 3, 2, 0]),
        scipy.signal.TransferFunction([2, 6], [1, 3, 2, 0]),
        scipy.signal.ZerosPolesGain([-3], [0, -1, -2], 2),
    ],
)
def test_transfer_functions_take_the_published_basis(plant):
    spec = load_spec(with_plant(plant))
    assert spec.A.tolist() == [[0, 1, 0], [0, 0, 1], [0, -2, -3]]
    assert (spec.B.tolist(), spec.C.tolist()) == ([[0], [2], [0]], [[1, 0, 0]])
    assert spec.states == ("y", "dy/dt", "d2y/dt2 less u terms")


@pytest.mark.parametrize("order", range(1, 7))
def test_a_realisation_has_its_transfer_function(order):
    random, s = np.random.default_rng(order), 0.3 + 2j
    for zeros in range(order):
        num, den = random.normal(size=zeros + 1), random.normal(size=order + 1)
        spec = load_spec(with_plant({"num": num, "den": den}))
        response = spec.C @ np.linalg.solve(s * np.eye(order) - spec.A, spec.B)
        assert response.item() == pytest.approx(np.polyval(num, s) / np.polyval(den, s), rel=1e-9)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (control.ss(A, B, C, 0, 0.1), "discrete-time"),
        ({"system": control.tf(1, [1, 0.5], True), "discrete": False}, "keep the one that is true"),
        ({"system": scipy.signal.lti(A, B, C, 0), "discrete": True}, "says that the model is continuous"),
        ({"system": control.ss(A, B, C, 0.5), "D": 0}, "plant.D differs from the model's own"),
        (scipy.signal.StateSpace(A * 1j, B, C, 0), "complex"),
        (control.tf(2, 3), "has no pole"),
        ({"num": [1, 0, 0], "den": [1, 2]}, "improper"),
        ({"num": 0, "den": [1, 2]}, "plant.num is zero"),
        ({"num": 1}, "plant.den is missing"),
        ({"num": 1, "den": [1] * 66}, "degree 65"),
        ({"num": [1e90] * 8, "den": [1e-90] + [1e90] * 8}, "too far apart"),
        ({"num": [[[1], [2]]], "den": [[[1, 1]], [[1, 2]]]}, "holds 2 x 1 polynomials"),
        (control.nlsys(lambda t, x, u, params: -x, states=1, inputs=1), "must be a linear"),
    ],
)
def test_an_unusable_system_is_refused_with_the_reason(plant, message):
    assert message in refusal(with_plant(plant))


@pytest.mark.parametrize(
    ("suffix", "kind"), [(".mat", np.int16), (".npz", np.float32), (".npz", np.int8), (".npz", np.complex128)]
)
def test_files_of_any_numeric_type(tmp_path, suffix, kind):
    path = write(tmp_path, suffix, A=A.astype(kind), B=B.ravel(), C=C > 0, D=0, Ts=0, note="text")
    assert loaded(with_plant({"file": path})) == loaded(with_plant({"A": A, "B": B}))
    assert loaded(with_plant({"file": path, "C": "file"})) == loaded(with_plant({"A": A, "B": B, "C": C}))


def test_a_sparse_file_is_found_from_the_spec_by_a_windows_path(tmp_path):
    (tmp_path / "mod\u00e8les").mkdir()
    write(tmp_path / "mod\u00e8les", ".mat", A=scipy.sparse.csc_matrix(A), B=scipy.sparse.csc_matrix(B))
    text = TEXT.replace(
        "A = [[0.0, 1.0], [-1.0, 0.0]]\nB = [[0.0], [2.5]]", "file = 'mod\u00e8les\\plant.mat'"
    )
    assert loaded(saved(tmp_path, text)) == loaded(DATA)


@pytest.mark.parametrize(
    ("suffix", "changes", "message"),
    [
        (".mat", {"A": A + 1j}, "A row 1, column 1 is complex"),
        (".npz", {"A": A * np.nan}, "must be finite"),
        (".mat", {"D": [1, 2]}, "D is 1 x 2"),
        (".mat", {"Ts": 0.1}, "discrete-time"),
        (".npz", {"dt": 0.1}, "discrete-time"),
        (".mat", {"E": 2 * np.eye(2)}, "descriptor"),
        (".mat", {"A": {"field": 1}}, "ssdata(sys); save("),
        (".mat", {"A": scipy.sparse.eye(10**4, format="csc")}, "10000 x 10000 entries"),
        (".npz", {"A": np.zeros((400, 400), np.int8)}, "400 x 400 entries"),
        (".npz", {"A": scipy.sparse.csr_matrix(A)}, ".toarray()"),
        (".npz", {"B": np.ones((3, 1))}, "plant.file: B has 3 rows"),
    ],
)
def test_an_unusable_file_is_refused_with_the_reason(tmp_path, suffix, changes, message):
    path = write(tmp_path, suffix, **{"A": A, "B": B, "C": C, **changes})
    assert message in refusal(with_plant({"file": path, "C": "file"}))


def test_a_file_of_matlab_objects_gets_the_lines_that_save_matrices(tmp_path):
    def element(kind, payload):
        return np.array([kind, len(payload)], "<u4").tobytes() + payload + bytes(-len(payload) % 8)

    path = write(tmp_path, ".mat", filler=np.zeros((1, 1)))
    header, plain = path.read_bytes()[:128], path.read_bytes()[128:]
    opaque_class = element(6, np.array([17, 0], "<u4").tobytes())
    names = b"".join(element(1, word) for word in (b"sys", b"MCOS", b"ss"))
    path.write_bytes(header + element(14, opaque_class + names + plain))
    message = refusal(with_plant({"file": path}))
    assert "MATLAB objects" in message and "[A, B, C, D, Ts] = ssdata(sys); save(" in message


def test_a_byte_that_would_crash_scipy_is_a_refusal(tmp_path):
    path = write(tmp_path, ".mat", A=A, B=B)
    content = bytearray(path.read_bytes())
    content[176] = 200  # The type of A's entries, which scipy looks up in a table unchecked.
    path.write_bytes(content)
    assert "cannot be read" in refusal(with_plant({"file": path}))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("plant.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "cannot be read"),
        ("plant.mat", b"# Created by Octave\n" * 10, "'-v7'"),
        ("plant.mat", b"Octave-1-L" + bytes(200), "Octave's -binary"),
        ("plant.mat", b"# name: A\n# type: scalar\n1.2", "ends in the middle of a line"),
        ("plant.mat", b"# name: A\n# type: matrix\n# rows: 2\n# columns: 2\n1 2\n", "has 2 numbers where"),
        ("plant.mat", b"# name: A\n# type: matrix\n# rows: 99999\n# columns: 99999\n", "99999 x 99999"),
        ("plant.mat", b"", "cannot be read"),
        ("plant.npz", b"PK\3\4 cut short", "cannot be read"),
        ("plant.csv", b"0,1", "must be a .mat or .npz"),
    ],
)
def test_other_formats_and_damaged_files(tmp_path, name, content, message):
    assert message in refusal(with_plant({"file": saved(tmp_path, content, name)}))
    assert "no such file" in refusal(with_plant({"file": tmp_path / f"no-{name}"}))


def write_hdf5(folder, fill):
    """A .mat file of version 7.3, whose variables `fill` makes."""
    path = folder / "plant.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def put(file, name, matrix, kind="double"):
    file[name] = np.atleast_2d(matrix).T
    file[name].attrs["MATLAB_class"] = np.bytes_(kind)


def test_a_file_of_version_7_3_is_transposed_back(tmp_path):
    def fill(file):
        sparse, group = scipy.sparse.csc_matrix(A), file.create_group("A")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
        group.update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))
        put(file, "B", B)
        put(file, "C", C.astype("u1"), "logical")
        put(file, "D", np.uint16(120), "char")
        put(file, "Ts", 0.01)

    plant = {"file": write_hdf5(tmp_path, fill), "C": "file"}
    assert loaded(with_plant(plant)) == loaded(with_plant({"A": A, "B": B, "C": C, "discrete": True}))


def test_a_link_to_another_file_is_not_followed(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        put(other, "A", A)
    link = h5py.ExternalLink(str(tmp_path / "other.h5"), "A")
    path = write_hdf5(tmp_path, lambda file: file.update(A=link))
    assert "A is not stored in the file itself" in refusal(with_plant({"file": path}))


OCTAVE_STRUCT = (
    "s|# type: scalar struct|# ndims: 2| 1 1|# length: 2|# name: inner|# type: cell|# rows: 1|# columns: 1|"
    "# name: <cell-element>|# type: scalar|3||# name: A|# type: scalar|9"
)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("written", "matrix"),
    [
        ("matrix|# rows: 2|# columns: 2| 0 1| -1.5 0", [[0, 1], [-1.5, 0]]),
        ("global float complex matrix|# rows: 2|# columns: 2| (1,0) (2,0)| (3,0) (4,0)", [[1, 2], [3, 4]]),
        ("int16 matrix|# ndims: 2| 2 2| 1| 3| 2| 4", [[1, 2], [3, 4]]),
        ("diagonal matrix|# rows: 2|# columns: 2|-1|-2", [[-1, 0], [0, -2]]),
        ("sparse matrix|# nnz: 2|# rows: 2|# columns: 2|2 1 -1|1 2 3", [[0, 3], [-1, 0]]),
        ("permutation matrix|# size: 2|# orient: c|2|1", [[0, 1], [1, 0]]),
    ],
)
def test_octaves_text_format(tmp_path, written, matrix, line_end):
    """The lines are laid out as Octave 7.3 writes them. The struct's member A is not the plant's."""
    variables = [
        f"A|# type: {written}",
        "B|# type: double_range|# base, limit, increment|1 2 1",
        OCTAVE_STRUCT,
    ]
    text = "# Created by Octave 7.3.0|" + "".join(f"# name: {variable}|||" for variable in variables)
    spec = load_spec(with_plant({"file": saved(tmp_path, text.replace("|", line_end), "plant.mat")}))
    assert (spec.A.tolist(), spec.B.tolist()) == (matrix, [[1], [2]])
