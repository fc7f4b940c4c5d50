"""A model as Matrix Market files, one for each matrix (Boisvert, Pozo and Remington, 1996).

The entries are parsed here: SciPy 1.17's reader takes Fortran's 1.0D+03 for 1.0, and crashes the
interpreter on a file that is cut within a number.
"""

import io
import re
from pathlib import Path

import numpy as np
import scipy.sparse

from sysid_stls._errors import InputError, errors_about, listing
from sysid_stls.io._source import damaged, read_bytes
from sysid_stls.io.formats._variables import Variables

_BANNER = re.compile(
    rb"%%MatrixMarket\s+matrix\s+(coordinate|array)\s+(?:real|double|integer)\s+"
    rb"(general|symmetric|skew-symmetric)\s*?\n(?:[ \t\r]*(?:%.*)?\n)*(.*)\n?",
    re.IGNORECASE,
)
_ENDING = re.compile(r"(\.(mtx|mm|txt))?(\.(gz|bz2|xz))?$", re.IGNORECASE)
_NAME = re.compile(r"(.*?)(?:(?:^|[._-])((?i:Cv|[ABCDEKM])))?")
_NAMING = "name the files after their matrices, such as A.mtx, plate_A.mtx or plate.A."


def is_matrix_market(content: bytes) -> bool:
    return content[:14].lower() == b"%%matrixmarket"


def load_matrix_market(paths: list[Path]) -> tuple[Variables, dict[str, Path]]:
    """Return the matrices and the file of each, from a folder, from one of the files, or all."""
    files: dict[str, Path] = {}
    for path in paths if len(paths) > 1 else _same_model(paths[0]):
        if (other := files.setdefault(_split(path)[1], path)) != path:
            raise InputError(
                f"{other.name} and {path.name} stand for the same matrix; list only one, and "
                + _NAMING
            )
    if "" in files:  # the SuiteSparse collection gives the main matrix no letter
        main = "K" if "M" in files else "A"
        if main in files or len(files) == 1:
            raise InputError(f"the name {files[''].name} tells no matrix; {_NAMING}")
        files[main] = files.pop("")
    variables = Variables("Matrix Market file", keep_sparse=True)
    for name, path in files.items():
        with errors_about(path.name):
            content = read_bytes(path)
            with damaged(variables.format):
                _load(variables, name, content)
    return variables, dict(sorted(files.items()))


def _split(path: Path) -> tuple[str, str]:
    """Return the model and the matrix that a file's name tells."""
    match = _NAME.fullmatch(_ENDING.sub("", path.name, count=1))
    assert match is not None
    return match[1], (match[2] or "").capitalize()


def _same_model(path: Path) -> list[Path]:
    """Return the Matrix Market files that belong with this one, or that this folder holds."""
    folder = path if path.is_dir() else path.parent
    files = sorted(file for file in folder.iterdir() if file.is_file())
    models = {_split(file)[0] for file in files if _split(file)[1]}
    if not path.is_dir():
        models = {_split(path)[0]}
    files = [file for file in files if _split(file)[0] in models and _has_banner(file)]
    if len(models := {_split(file)[0] for file in files}) > 1:
        raise InputError(f"it holds the models {listing(sorted(models))}; give a file of one.")
    if not files:
        raise InputError(f"it holds no Matrix Market files of a model; {_NAMING}")
    return files


def _has_banner(path: Path) -> bool:
    """Whether a file is a matrix, and not, say, the MATLAB script plate.m."""
    if path.suffix != ".m" and _split(path)[1]:
        return True  # if it is damaged, that must be said
    try:
        return is_matrix_market(read_bytes(path))
    except InputError:
        return False


def _load(variables: Variables, name: str, content: bytes) -> None:
    if not (header := _BANNER.match(content)):
        raise InputError("this is not a real matrix in Matrix Market format; export it as one.")
    is_sparse, symmetry = header[1].lower() == b"coordinate", header[2].lower()
    rows, columns, *declared = map(int, header[3].split())
    variables.reserve(3 * declared[0] if is_sparse else rows * columns)
    body = content[header.end() :].translate(bytes.maketrans(b"Dd", b"ee"))
    table = np.zeros((0, 3))
    if re.search(rb"(?m)^\s*[^%\s]", body):
        table = np.loadtxt(io.BytesIO(body), comments="%", ndmin=2)
    if is_sparse:
        if table.shape != (declared[0], 3) or (table[:, :2] % 1).any():
            raise ValueError(f"it should have {declared[0]} lines of a row, a column and a value")
        values, (i, j) = table[:, 2], table[:, :2].T.astype(np.int64) - 1
    elif symmetry == b"general":
        variables.add(name, table.reshape((columns, rows)).T)
        return
    else:
        values, (j, i) = table.ravel(), np.triu_indices(rows, symmetry != b"symmetric")
    if symmetry != b"general":
        if (i < j).any() and (i > j).any():
            raise InputError("it is marked symmetric, but has both triangles; mark it general.")
        mirror, sign = i != j, 1 if symmetry == b"symmetric" else -1
        values, i, j = (
            np.r_[values, sign * values[mirror]],
            np.r_[i, j[mirror]],
            np.r_[j, i[mirror]],
        )
    variables.add_sparse(name, scipy.sparse.coo_array((values, (i, j)), (rows, columns)))
