"""Read a real square matrix from a Matrix Market or SciPy `.npz` file.

SciPy does the reading, but its compiled routines trust their input: they allocate whatever a header
claims, read "1,5" as 1, and can crash on a damaged file. So they see only what was checked here.
"""

import bz2
import codecs
import gzip
import io
import math
import os
import re
import tarfile
import zipfile
import zlib
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

MAX_ROWS = 20_000_000
MAX_ENTRIES = 100_000_000
MAX_BYTES = 2**31  # after decompression

_FORMATS = "give a Matrix Market file (scipy.io.mmwrite) or an .npz file (scipy.sparse.save_npz)"
_TOO_LARGE = "load the matrix in Python and pass it to gq_jax.as_operator"
_BANNER = "%%MatrixMarket matrix coordinate real symmetric"

# Every quantifier is possessive, so that matching takes linear time and constant memory.
_INDEX = rb"\+?+\d{1,18}+"
_NUMBER = rb"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?+\d{1,4}+)?+"
_COMMENT_LINE = re.compile(rb"^[ \t]*+%[^\n]*+", re.MULTILINE)
_FILLED_LINE = re.compile(rb"\S[^\n]*+")
_BLANK_LINES = re.compile(rb"\n\s++")
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")


class _Header(NamedTuple):
    layout: str  # "coordinate" or "array"
    has_values: bool
    symmetric: bool
    size: int
    entries: int  # how many lines of data must follow
    end: int  # where in the text the header ends


def read_matrix(path: str | os.PathLike[str]) -> sp.csr_array | np.ndarray:
    """Return the matrix in a file: a CSR array, or a NumPy array for the dense Matrix Market form.

    The format and any gzip or bzip2 compression are recognised by content, not by name. Values are
    float64, except that a float32 `.npz` matrix stays float32. Repeated entries are summed.
    Symmetry and definiteness are left for the operator to check.

    Raises:
        ValueError: with one line that gives the cause and the remedy, if the file is unreadable,
            holds no finite real square matrix, or is past `MAX_ROWS`, `MAX_ENTRIES` or `MAX_BYTES`.
    """
    try:
        content = _read_bytes(path)
        matrix = _read_npz(content) if content.startswith(b"PK") else _read_market(content)
        values = matrix if isinstance(matrix, np.ndarray) else matrix.data
        if not np.isfinite(values).all():
            raise ValueError("the matrix holds NaN or infinity; replace them with finite numbers")
        return matrix
    except MemoryError:
        problem = "the matrix does not fit in memory; use a smaller one or a larger machine"
    except ValueError as error:
        problem = str(error)
    raise ValueError(" ".join(f"{os.fspath(path)}: {problem}".splitlines()))


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        file = open(path, "rb")
    except OSError as error:
        raise ValueError(f"cannot open it ({error.strerror}); check the path") from None
    with file:
        try:
            magic = file.peek(3)
            stream = file
            if magic.startswith(b"\x1f\x8b"):
                stream = gzip.GzipFile(fileobj=file)
            elif magic.startswith(b"BZh"):
                stream = bz2.BZ2File(file)
            content = io.BytesIO()
            while chunk := stream.read(2**20):
                if content.tell() + len(chunk) > MAX_BYTES:
                    raise ValueError(f"it is past the limit of {MAX_BYTES:,} bytes; {_TOO_LARGE}")
                content.write(chunk)
            return content.getvalue()
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"it is damaged or cut short ({error}); fetch it again") from None


def _check_size(rows: int, columns: int, entries: int) -> None:
    if rows != columns:
        raise ValueError(f"the matrix is {rows:,} x {columns:,}, not square; give a square one")
    if rows < 1:
        raise ValueError("the matrix has no rows; give one with at least one")
    if rows > MAX_ROWS:
        raise ValueError(f"{rows:,} rows are past the limit of {MAX_ROWS:,}; {_TOO_LARGE}")
    if entries > MAX_ENTRIES:
        raise ValueError(f"{entries:,} entries are past the limit of {MAX_ENTRIES:,}; {_TOO_LARGE}")


def _read_market(content: bytes) -> sp.csr_array | np.ndarray:
    text = _plain_text(content)
    first_line = _FILLED_LINE.search(text)
    banner = first_line[0] if first_line else b""
    text = _COMMENT_LINE.sub(b"", text)  # keeps the line ends, and so the line numbers
    header = _parse_header(banner, text)
    body = _checked_body(text, header)
    n = header.size
    if header.layout == "array":
        symmetry = "symmetric" if header.symmetric else "general"
        return _mmread(f"array real {symmetry}\n{n} {n}", body)
    field = "real" if header.has_values else "pattern"
    stored = sp.csr_array(_mmread(f"coordinate {field} general\n{n} {n} {header.entries}", body))
    return _mirror(stored) if header.symmetric else stored


def _is_tar(content: bytes) -> bool:
    """Whether it starts with a tar header, whose checksum no text meets by chance."""
    try:
        tarfile.TarInfo.frombuf(content[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


def _plain_text(content: bytes) -> bytes:
    """Undo what editors do to a text file: encodings, byte-order marks and line ends."""
    if _is_tar(content):
        raise ValueError("it is a tar archive; unpack it and give the .mtx file inside")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        content = content.decode("utf-32", "replace").encode()
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    content = content.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not content or content.isspace():
        raise ValueError(f"it is empty; {_FORMATS}")
    if b"\0" in content[:100]:
        raise ValueError(f"it is binary, or UTF-16 with no byte-order mark; {_FORMATS}")
    return content + b"\n"


def _parse_header(banner: bytes, text: bytes) -> _Header:
    words = banner.decode("ascii", "replace").lower().lstrip("%").split()
    if words[:1] != ["matrixmarket"]:
        raise ValueError(f"it does not start with %%MatrixMarket; {_FORMATS}")
    if "complex" in words:
        raise ValueError("the matrix is complex; give a real one")
    if "skew-symmetric" in words:
        raise ValueError("a skew-symmetric matrix is never positive definite; give a symmetric one")
    match words[1:]:
        case [
            "matrix",
            "coordinate" | "array" as layout,
            "real" | "double" | "integer" | "unsigned-integer" | "pattern" as field,
            "general" | "symmetric" | "hermitian" as symmetry,
        ] if (layout, field) != ("array", "pattern"):
            symmetric = symmetry != "general"
        case _:
            raise ValueError(f"unknown header {_quote(banner)}; write one like '{_BANNER}'")

    names = ["rows", "columns"] + ["entries"] * (layout == "coordinate")
    line = _FILLED_LINE.search(text)
    if line is None:
        raise ValueError("it ends before the line of sizes; fetch or write it again")
    sizes = line[0].split()
    if len(sizes) != len(names) or not all(re.fullmatch(rb"\+?\d{1,40}", s) for s in sizes):
        raise _bad_line(text, line.start(), f"write the sizes as '{' '.join(names)}'")
    rows = int(sizes[0])
    columns = int(sizes[1])
    entries = int(sizes[2]) if layout == "coordinate" else rows * columns
    _check_size(rows, columns, entries)
    if layout == "array" and symmetric:
        entries = rows * (rows + 1) // 2
    return _Header(layout, field != "pattern", symmetric, rows, entries, line.end())


def _checked_body(text: bytes, header: _Header) -> bytes:
    """Return exactly the promised number of well-formed lines, in the spelling that SciPy reads."""
    fields = {"row": _INDEX, "column": _INDEX} if header.layout == "coordinate" else {}
    if header.has_values:
        fields["value"] = _NUMBER
    line = rb"[ \t]++".join(fields.values())
    lines = re.compile(rb"[ \t\n]*+(?:" + line + rb"[ \t]*+\n[ \t\n]*+)*+")
    valid = lines.match(text, header.end)
    if valid and valid.end() < len(text):
        advice = f"write each entry as '{' '.join(fields)}', in finite numbers like -1.5e3"
        raise _bad_line(text, valid.end(), advice)

    body = _BLANK_LINES.sub(b"\n", text[header.end :].lstrip())
    found = body.count(b"\n")
    if found != header.entries:
        raise ValueError(
            f"the header promises {header.entries:,} entries but {found:,} follow; "
            "correct the line of sizes, or fetch the file again if it is cut short"
        )
    return body.translate(_FORTRAN_EXPONENTS, delete=b"+")


def _bad_line(text: bytes, position: int, advice: str) -> ValueError:
    number = text.count(b"\n", 0, position) + 1
    line = text[position : text.index(b"\n", position)]
    return ValueError(f"line {number} reads {_quote(line)}; {advice}")


def _quote(line: bytes) -> str:
    return repr(line[:60].decode("utf-8", "replace") + "..." * (len(line) > 60))


def _mmread(header: str, body: bytes) -> Any:
    stream = io.BytesIO(f"%%MatrixMarket matrix {header}\n".encode() + body)
    # SciPy 1.15 added this option, and later versions warn when it is left out.
    try:
        return scipy.io.mmread(stream, spmatrix=False)
    except (ValueError, OverflowError) as error:
        # SciPy counts the two header lines given to it, and sees no comment or blank line.
        cause = re.sub(r"^Line (\d+)", lambda line: f"entry {int(line[1]) - 2}", str(error))
        raise ValueError(
            f"{cause.rstrip('.')}; indices must run from 1 to the size, and values fit in float64"
        ) from None


def _mirror(stored: sp.csr_array) -> sp.csr_array:
    """Complete a symmetric matrix from one entry of each pair."""
    off_diagonal = sp.csr_array(sp.tril(stored, -1) + sp.triu(stored, 1))
    present = off_diagonal.astype(bool)
    if present.multiply(present.T).count_nonzero():
        raise ValueError(
            "it is marked symmetric but stores both triangles; mark it general, or keep only one"
        )
    return sp.csr_array(stored + off_diagonal.T)


def _read_npz(content: bytes) -> sp.csr_array:
    # A damaged archive raises many unrelated types from zipfile, NumPy and SciPy.
    damaged = "it is a damaged .npz file ({}); write it again with scipy.sparse.save_npz"
    try:
        sizes = _array_sizes(content)
    except Exception as error:
        raise ValueError(damaged.format(error)) from None
    if not {"format", "shape", "data"} <= sizes.keys():
        raise ValueError(f"the archive holds no SciPy sparse matrix; {_FORMATS}")
    if sum(nbytes for _, nbytes in sizes.values()) > MAX_BYTES:
        raise ValueError(f"its arrays are past the limit of {MAX_BYTES:,} bytes; {_TOO_LARGE}")
    try:
        with np.load(io.BytesIO(content)) as arrays:
            shape = [int(length) for length in arrays["shape"][:3]]
    except Exception as error:
        raise ValueError(damaged.format(error)) from None
    if len(shape) != 2:
        raise ValueError("the array is not two-dimensional; give a square matrix")
    _check_size(shape[0], shape[1], sizes["data"][0])
    try:
        matrix: Any = sp.load_npz(io.BytesIO(content))
        _check_indices(matrix)
    except Exception as error:
        raise ValueError(damaged.format(error)) from None
    if matrix.dtype.kind not in "biuf":
        kind = "complex" if matrix.dtype.kind == "c" else "not numeric"
        raise ValueError(f"the matrix is {kind}; give a real one")
    matrix.data = matrix.data.astype(np.float32 if matrix.dtype == np.float32 else np.float64)
    result = sp.csr_array(matrix)
    result.sum_duplicates()
    return result


def _array_sizes(content: bytes) -> dict[str, tuple[int, int]]:
    """The entries and bytes that each array of an archive claims, from its header alone."""
    sizes = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if not all(name.endswith(".npy") for name in names):
            return sizes
        for name in names:
            with archive.open(name) as member:
                if np.lib.format.read_magic(member) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(member)
            entries = abs(math.prod(shape))
            sizes[name.removesuffix(".npy")] = entries, entries * dtype.itemsize
    return sizes


def _check_indices(matrix: Any) -> None:
    """Refuse indices that would send SciPy's compiled conversions outside their arrays."""
    if matrix.format in ("csr", "csc", "bsr"):
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
            raise ValueError("its index pointers decrease")
        matrix.check_format(full_check=True)
    if matrix.format == "bsr" and any(matrix.shape[0] % side for side in matrix.blocksize):
        raise ValueError("its blocks do not tile the matrix")
    if matrix.format == "dia" and (np.abs(matrix.offsets.astype(float)) > MAX_ROWS).any():
        raise ValueError("a diagonal lies far outside the matrix")
