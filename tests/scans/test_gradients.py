import numpy as np
import pytest

from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.scans.gradients import read_scheme, sibling_gradients

BVAL = "5 1000 1000 1000 1000 1000 1000\n"
BVEC = "0 1 0 0 0.6 -0.6 0\n0 0 1 0 0.8 0 0.6\n0 0 0 1 0 0.8 0.8\n"
VECTORS = np.loadtxt(BVEC.splitlines()).T
LAS = np.diag([-2.0, 2, 3, 1])


def table(rows):
    return "\n".join(" ".join(map(str, row)) for row in rows)


@pytest.fixture
def read(tmp_path):
    def scheme(bval=BVAL, bvec=BVEC, volumes=7, affine=LAS, encoding="utf-8"):
        paths = tmp_path / "dwi.bval", tmp_path / "dwi.bvec"
        for path, text in zip(paths, (bval, bvec), strict=True):
            path.write_bytes(text.encode(encoding))
        return read_scheme(*paths, volumes, affine)

    return scheme


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16"},
        {"bval": BVAL.replace(" ", "\n"), "bvec": table(VECTORS)},
        {"bval": BVAL.replace(" ", ","), "bvec": BVEC.replace(" ", ",")},
        {"bval": BVAL.replace(" ", ", "), "bvec": BVEC.replace(" ", ", ")},
        {"bvec": BVEC.replace(" ", ";").replace(".", ",")},
        {"bvec": "# from the scanner\r\n" + BVEC.replace("\n", " \r\n\r\n").replace(" ", "\t")},
        {"bvec": BVEC.replace("-", "\N{MINUS SIGN}")},
        {"bvec": table(VECTORS.T * np.arange(1, 8))},
        {"bvec": table([["nan"] * 3, *VECTORS[1:]])},
        {"affine": np.diag([2.0, 2, 3, 1])},
    ],
)
def test_forms_of_one_scheme(read, form):
    scheme, used = read(**form)
    assert scheme.b.tolist() == [0] + [1000] * 6 and used.tolist() == list(range(7))
    assert scheme.directions == pytest.approx(VECTORS * [-1, 1, 1])


def test_directions_follow_oblique_axes(read):
    tilt = np.array([[1, 0, 0, 0], [0, 0.8, -0.6, 0], [0, 0.6, 0.8, 0], [0, 0, 0, 1]])
    directions = read(affine=tilt @ LAS)[0].directions
    assert directions[1:4] == pytest.approx(np.array([[-1, 0, 0], [0, 0.8, 0.6], [0, -0.6, 0.8]]))


def test_a_trace_volume_is_left_out(read):
    scheme, used = read("1000 " + BVAL, table([[0, 0, 0], *VECTORS]), volumes=8)
    assert used.tolist() == list(range(1, 8)) and scheme.b[0] == 0


@pytest.mark.parametrize(
    "form, message",
    [
        ({"volumes": 8}, "bval: has 7 b-values, but its image has 8 volumes"),
        ({"bvec": table(VECTORS[1:].T)}, "bvec: has 3 x 6 numbers.*needs 3 x 7"),
        ({"bvec": BVEC[2:]}, "bvec: its rows differ in length"),
        ({"bval": "\n"}, "bval: holds no numbers"),
        ({"bvec": BVEC.replace("0.8", "n/a")}, "bvec: line 2: 'n/a' is not a number"),
        ({"bvec": BVEC.replace("0.8", "inf")}, "bvec: line 2: 'inf' is not a number"),
        ({"bval": BVAL.replace("5", "-5")}, "bval: has the b-value -5"),
        ({"bval": BVAL.replace("5", "nan")}, "bval: has the b-value nan"),
        ({"bval": BVAL.replace("5", "300")}, "bval: has no b=0"),
        ({"bval": "0 1 1 1 1 1 1"}, "bval: has no diffusion weighting"),
        ({"bvec": table([*VECTORS[:4], *-VECTORS[1:4]])}, r"bvec: has too few distinct directions \(3\)"),
        ({"bvec": table(0 * VECTORS)}, r"bvec: has too few distinct directions \(0\)"),
        ({"bvec": table([np.cos(np.arange(7)), np.sin(np.arange(7)), np.zeros(7)])}, "bvec: .* in a plane"),
    ],
)
def test_refusals_name_the_file_and_cause(read, form, message):
    with pytest.raises(BadDataError, match=message):
        read(**form)


def test_a_file_that_is_gone(tmp_path):
    with pytest.raises(MissingInputError, match=r"a\.bval: no such file"):
        read_scheme(tmp_path / "a.bval", tmp_path / "a.bvec", 7, LAS)


@pytest.mark.parametrize("extension", [".nii", ".nii.gz", ".mgz"])
def test_siblings(tmp_path, extension):
    (tmp_path / "scan.1.bval").touch()
    assert sibling_gradients(tmp_path / f"scan.1{extension}") == (tmp_path / "scan.1.bval", None)
