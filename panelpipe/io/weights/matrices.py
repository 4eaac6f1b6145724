"""Matrix files without ids: MatrixMarket, and NumPy and SciPy archives."""

import io
import zipfile
from typing import Any

import numpy as np
from scipy import sparse

from panelpipe.errors import InputError
from panelpipe.io.weights.limits import MOST_BYTES, check_dense, check_sparse, check_units
from panelpipe.io.weights.links import Links
from panelpipe.io.weights.numbers import Numbers
from panelpipe.io.weights.text import Lines, whole_number
from panelpipe.io.weights.weights import square_matrix
from panelpipe.panel.arrays import Array


def read_matrix_market(text: str, name: str) -> Links:
    """Parsed here and not by scipy.io.mmread, which allocates whatever a header claims and reads 0,5 as 0."""
    banner = text[:200].lstrip().partition("\n")[0].lower().split()[:5]
    if len(banner) < 5 or banner[:2] != ["%%matrixmarket", "matrix"] or banner[2] not in ("coordinate", "array"):
        raise InputError(f'{name} should start with a line such as "%%MatrixMarket matrix coordinate real general".')
    layout, field, symmetry = banner[2:]
    if field not in ("real", "double", "integer", "pattern") or symmetry not in ("general", "symmetric"):
        raise InputError(f"{name} holds a {field} {symmetry} matrix; weights must be real, and general or symmetric.")
    lines = Lines.of(text, name, comment="%")
    sizes = [whole_number(word) or 0 for word in lines[0]]
    if len(sizes) != (3 if layout == "coordinate" else 2) or sizes[0] != sizes[1] or not sizes[0]:
        raise lines.error(0, "should give the size of a square matrix.")
    size, body = sizes[0], lines.rest()
    (check_units if layout == "coordinate" else check_dense)(size, name)
    claimed = sizes[2] if layout == "coordinate" else size * size if symmetry == "general" else size * (size + 1) // 2
    if claimed != len(body):
        raise InputError(f"{name} claims {claimed:,} entries but has {len(body):,}. Check that the file is whole.")
    check_sparse(size, claimed, name)
    width = 1 if layout == "array" else 2 if field == "pattern" else 3
    if len(wrong := np.flatnonzero(body.lengths != width)):
        raise body.error(wrong[0], f"should have {width} fields.")

    def numbers(place: int) -> Array:
        return Numbers().read(body.column(place), name)

    def positions(place: int) -> Array:
        found = numbers(place)
        if len(wrong := np.flatnonzero(~((found >= 1) & (found <= size) & (found == np.floor(found))))):
            raise body.error(wrong[0], f"should have a row and a column between 1 and {size:,}.")
        return found.astype(np.int32) - 1

    if layout == "coordinate":
        rows, columns = positions(0), positions(1)
    else:
        columns, rows = np.divmod(np.arange(claimed), size) if symmetry == "general" else np.triu_indices(size)
    values = np.ones(claimed) if width == 2 else numbers(width - 1)
    if symmetry == "symmetric":
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, values[off])
    return Links(size, rows, columns, values)


def read_numpy(content: bytes, name: str) -> Links:
    """A sparse matrix of scipy.sparse.save_npz, or one dense array. Pickles are never loaded."""
    try:
        if zipfile.is_zipfile(io.BytesIO(content)):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                    raise InputError(f"{name} unpacks to more than {MOST_BYTES:,} bytes, which is the limit.")
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            matrix = loaded
        elif "format" in loaded:
            check_sparse(int(loaded["shape"].max()), loaded["data"].size, name)
            matrix = checked(sparse.load_npz(io.BytesIO(content)))
        elif len(loaded.files) == 1:
            matrix = loaded[loaded.files[0]]
        else:
            raise InputError(f"{name} holds {len(loaded.files)} arrays. Save one matrix with scipy.sparse.save_npz.")
    except InputError:
        raise
    except Exception as error:  # A damaged archive raises from zipfile, zlib, the header's parser or the allocator.
        raise InputError(f"{name} is damaged, or is not a matrix saved by NumPy or SciPy. Save it again.") from error
    return Links.of_matrix(square_matrix(matrix, name))


def checked(matrix: Any) -> Any:
    """SciPy trusts stored indices, and would read outside its arrays on bad ones."""
    if hasattr(matrix, "check_format"):
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("index pointers decrease")
        matrix.check_format(full_check=True)
    return matrix
