"""Opening a file by its suffix: NumPy and MATLAB here, the rest in their own modules."""

import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from unfold.errors import InputError
from unfold.io import dca1000, sigmf, text, wav
from unfold.io.raw import headerless, packed
from unfold.io.variables import Contents, Index, Variable, is_numeric, require_fit
from unfold.options import FileOptions

TABLES = (".csv", ".tsv", ".txt", ".log", ".dat")
IQ_NAMES = (("i", "q"), ("re", "im"), ("real", "imag"))
# Deflate cannot shrink anything by more than about this factor.
MOST_COMPRESSION = 1100


def open_file(
    path: str | Path,
    more: Sequence[Path] = (),
    options: FileOptions | None = None,
    iq: bool = True,
) -> Contents:
    """The arrays of a file. The ``options`` stand in for a header; ``iq`` is for packed bits."""
    path, options = Path(path), options or FileOptions()
    require_consistent(options, more)
    for other in more:
        _require_content(other)
    with reading(path):
        readers = {".npy": _npy, ".npz": _npz, ".mat": _mat, ".wav": wav.read}
        readers |= dict.fromkeys(sigmf.SUFFIXES, sigmf.read)
        suffix = ".sigmf" if sigmf.is_archive(path) else path.suffix.lower()
        if options.raw:
            contents = headerless([path, *more], options.raw, options.channels)
        elif options.packed:
            contents = packed(path, options, iq)
        elif suffix == ".bin":
            contents = dca1000.read(path, options)
        elif suffix in TABLES:
            contents = _table(path, options)
        elif suffix in readers:
            contents = readers[suffix](path)
        else:
            known = ", ".join([*readers, ".bin", *TABLES])
            raise InputError(
                f"{path}: unknown file type. Expected {known}; or give `raw=` for I/Q samples, "
                "or `packed=` for bare bits"
            )
    if not contents.variables:
        raise InputError(f"{path} holds no array of numbers")
    return contents


def _require_content(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty")


def require_consistent(options: FileOptions, more: Sequence[Path] = ()) -> None:
    """Refuse an option of one layout beside another layout."""
    if (more or options.channels) and not options.raw:
        raise InputError("several files, and `channels=`, are for headerless samples; give `raw=`")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a missing file, or a parser's failure, as the user's file being at fault."""
    _require_content(path)
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries raise a dozen kinds for a damaged file.
        raise InputError(
            f"{path} is damaged, cut short or not a {path.suffix} file ({error}); export it again"
        ) from None


def optional(module: str) -> Any:
    """Import a library that only some files need."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"this file needs {module}; install it with: pip install {module}"
        ) from None


def _check_header(stream: Any, stored: int, name: str) -> int:
    """The bytes that a .npy header claims, which the ``stored`` bytes must hold."""
    version = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0
        if version[0] == 1
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which are never loaded; save plain arrays")
    claimed = math.prod(shape) * dtype.itemsize
    if claimed > stored - stream.tell():
        raise InputError(f"{name} is cut short: its header claims {claimed} bytes of shape {shape}")
    return claimed


def _npy(path: Path) -> Contents:
    with path.open("rb") as stream:
        claimed = _check_header(stream, path.stat().st_size, str(path))
    array = np.load(path, mmap_mode="r", allow_pickle=False) if claimed else None
    return Contents({"array": Variable.of(array)} if is_numeric(array) else {})


def _npz(path: Path) -> Contents:
    with zipfile.ZipFile(path) as archive:
        total = 0
        for member in (m for m in archive.infolist() if m.filename.endswith(".npy")):
            stored = min(member.file_size, MOST_COMPRESSION * path.stat().st_size)
            with archive.open(member) as stream:
                total += _check_header(stream, stored, f"{member.filename[:-4]} in {path}")
    require_fit(total, 1, str(path))
    with np.load(path, allow_pickle=False) as arrays:
        return Contents({name: Variable.of(a) for name, a in arrays.items() if is_numeric(a)})


def _mat(path: Path) -> Contents:
    if scipy.io.matlab.matfile_version(path)[0] == 2:
        return _mat_hdf5(path)
    entries = sum(math.prod(shape) for _, shape, kind in scipy.io.whosmat(path) if kind != "sparse")
    if entries > MOST_COMPRESSION * path.stat().st_size:
        raise InputError(f"{path} is damaged: it claims {entries} values, more than it can hold")
    require_fit(entries, 8, str(path))
    variables: dict[str, Variable] = {}

    def collect(name: str, value: Any) -> None:
        if is_numeric(value):
            variables[name] = Variable.of(value)
        elif scipy.sparse.issparse(value):
            variables[name] = _dense(value.tocsc(), name)
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for part in value.dtype.names:
                collect(f"{name}.{part}", value.flat[0][part])

    for name, value in scipy.io.loadmat(path).items():
        if not name.startswith("__"):
            collect(name, value)
    return Contents(variables)


def _mat_hdf5(path: Path) -> Contents:
    """MATLAB v7.3, which stores axes in reverse and complex numbers as records."""
    h5py, variables = optional("h5py"), {}

    def collect(name: str, item: Any) -> None:
        if "MATLAB_sparse" in item.attrs and "data" in item:
            values, shape = item["data"][:], (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            values = values["real"] + 1j * values["imag"] if values.dtype.names else values
            matrix = scipy.sparse.csc_array((values, item["ir"][:], item["jc"][:]), shape)
            variables[name.replace("/", ".")] = _dense(matrix, name)
        if (
            not isinstance(item, h5py.Dataset)
            or "MATLAB_sparse" in item.parent.attrs
            or name.startswith("#")
            or "MATLAB_empty" in item.attrs
        ):
            return
        is_complex = item.dtype.names == ("real", "imag")
        if item.attrs.get("MATLAB_class") == b"char" or not (
            is_complex or item.dtype.kind in "biufc"
        ):
            return
        if (
            item.external
            or item.is_virtual
            or item.nbytes > MOST_COMPRESSION * item.id.get_storage_size()
        ):
            raise InputError(f"{name} in {path} claims more values than the file holds")

        def read(index: Index) -> np.ndarray:
            with reading(path):
                values = np.asarray(item[index[::-1]]).T
            return values["real"] + 1j * values["imag"] if is_complex else values

        variables[name.replace("/", ".")] = Variable(
            item.shape[::-1], is_complex or item.dtype.kind == "c", read
        )

    h5py.File(path).visititems(collect)
    return Contents(variables)


def _table(path: Path, options: FileOptions) -> Contents:
    """A table's numbers. Columns that its header calls I and Q are interleaved accordingly."""
    table, notes = text.read(path, options.encoding), list[str]()
    values = table.matrix(notes.append)
    order = _iq_order(header := (table.header or [])[-values.shape[1] :])
    if order and (options.interleaved or len(order) == 2):
        values = values[:, order]
        if order != sorted(order):
            notes.append(f"I and Q are paired as the header of {path} names them")
        numbers = [[*map(int, re.findall(r"\d+", header[index]))] for index in order[::2]]
        if numbers != sorted(numbers):
            notes.append("the channels are in the order of their columns, not of their numbers")
    elif order:
        notes.append(f"the header of {path} names I and Q; `interleaved=True` pairs them")
    return Contents({"table": Variable.of(values)}, notes=notes)


def _iq_order(header: Sequence[str]) -> list[int]:
    """The columns as I, Q, I, Q, ..., if all their names pair up, as ``I1`` and ``Q1`` do."""
    for first, second in IQ_NAMES:
        words = [re.sub(rf"(?<![a-z]){first}(?![a-z])", second, name) for name in header]
        pairs = [
            (index, header.index(partner))
            for index, partner in enumerate(words)
            if partner != header[index] and partner in header
        ]
        if len(set(order := [index for pair in pairs for index in pair])) == len(header):
            return order
    return []


def _dense(matrix: Any, name: str) -> Variable:
    require_fit(math.prod(matrix.shape), matrix.dtype.itemsize, f"the sparse matrix {name}")
    matrix.check_format(full_check=True)
    return Variable.of(matrix.toarray())
