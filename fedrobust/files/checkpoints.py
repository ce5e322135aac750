"""Clients' checkpoints, mapped into memory and never copied or unpickled."""

import math
import os
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import ml_dtypes
import numpy as np
import safetensors
import safetensors.numpy
from numpy.lib import format as npy

from fedrobust.files.archives import SAFE_METHODS, enforce_directory
from fedrobust.files.arrays import read_header, reporting_damage
from fedrobust.files.table import UnreadableFile
from fedrobust.files.wording import quote
from fedrobust.geometry import Array
from fedrobust.streaming.replacing import replacing

SUFFIXES = ".safetensors", ".npz"
PICKLE_SUFFIXES = ".pt", ".pth", ".pkl", ".pickle", ".ckpt", ".bin"
_PIECE_BYTES = 2**22
_MARK = "merged by fedrobust"  # in a zip's comment, or among the metadata
_LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip's member: the lengths of its name and extras
_DTYPES: dict[str, Any] = {
    "BOOL": bool,
    "BF16": ml_dtypes.bfloat16,
    "C64": "<c8",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"I{8 * size}": f"<i{size}" for size in (1, 2, 4, 8)},
    **{f"U{8 * size}": f"<u{size}" for size in (1, 2, 4, 8)},
}


class Checkpoint(NamedTuple):
    arrays: dict[str, Array]
    metadata: dict[str, str] | None = None


def unpacked_size(path: Path) -> int:
    """Return the bytes that a file claims to hold, without unpacking it."""
    with _reading(), _opened(path) as file:
        if not _is_archive(file):
            return file.seek(0, os.SEEK_END)
        with reporting_damage(".npz"), zipfile.ZipFile(file) as archive:
            return sum(member.file_size for member in archive.infolist())


def map_checkpoint(path: Path, scratch: Path | None) -> Checkpoint:
    """Map a file's arrays. Its content decides the format.

    Args:
        scratch: The folder to unpack a compressed archive in. Nothing stays there.

    Raises:
        UnreadableFile: If the file is damaged, or of another kind.
    """
    with _reading(), _opened(path) as file:
        if _is_archive(file):
            return Checkpoint(_mapped_archive(file, path, scratch))
        file.seek(0)
        start = file.read(9)
        if start[:1] == b"\x80" and start[8:] != b"{":
            raise _pickled(path)
        return _mapped_safetensors(file, path)


def check_format(path: Path, arrays: Mapping[str, Array]) -> None:
    """Refuse arrays that the format of `path` would not give back as they are."""
    for key, array in arrays.items():
        if path.suffix.lower() == ".npz":
            fits = array.dtype != ml_dtypes.bfloat16
        else:
            fits = array.dtype.newbyteorder("<") in map(np.dtype, _DTYPES.values())
        if not fits:
            raise ValueError(
                f"a {path.suffix} file cannot hold {quote(key)}, which is {array.dtype}; give "
                f"--out the suffix of the other format"
            )


def write_checkpoint(path: Path, checkpoint: Checkpoint, *, is_marked: bool = False) -> None:
    """Write the file whole or not at all, in the format that its suffix names."""
    check_format(path, checkpoint.arrays)
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(
                file, "w"
            ) as archive:  # `savez` would mistake a key for an option.
                archive.comment = _MARK.encode() if is_marked else b""
                for key, array in checkpoint.arrays.items():
                    with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                        npy.write_array(member, array, allow_pickle=False)
            return
        arrays = {key: np.asarray(array, order="C") for key, array in checkpoint.arrays.items()}
        metadata = checkpoint.metadata
        if is_marked:  # Hugging Face refuses metadata that names no format.
            metadata = {**(metadata or {"format": "pt"}), _MARK: "yes"}
        # The library writes only to a name, or else to a copy in memory.
        with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
            written = Path(folder, "merged")
            try:
                safetensors.numpy.save_file(arrays, written, metadata)
            except safetensors.SafetensorError as error:
                raise OSError(None, str(error)) from None
            with written.open("rb") as source:
                shutil.copyfileobj(source, file, _PIECE_BYTES)


def has_mark(path: Path) -> bool:
    """Whether `write_checkpoint` has marked the file as a result."""
    with suppress(UnreadableFile), _reading(), _opened(path) as file:
        if not _is_archive(file):
            return _MARK in (_mapped_safetensors(file, path).metadata or {})
        with reporting_damage(".npz"), zipfile.ZipFile(file) as archive:
            return archive.comment == _MARK.encode()
    return False


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UnreadableFile(f"it cannot be read: {error.strerror or error}") from None


def _opened(path: Path) -> IO[bytes]:
    if path.exists() and not path.is_file():  # Opening a pipe would wait for ever.
        raise UnreadableFile("it is not a regular file")
    return path.open("rb")


def _is_archive(file: IO[bytes]) -> bool:
    file.seek(0)
    if file.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
        return False
    enforce_directory(file)
    return True


def _pickled(path: Path) -> UnreadableFile:
    load = f"torch.load({str(path)!r}, weights_only=True)"
    save = f"safetensors.torch.save_file({load}, {str(path.with_suffix(SUFFIXES[0]))!r})"
    return UnreadableFile(f"it is a pickle, which could run code; convert it with {save}")


def _mapped_safetensors(file: IO[bytes], path: Path) -> Checkpoint:
    """The library checks that the arrays fill the file in order. It would copy them to read."""
    try:
        with safetensors.safe_open(path, "numpy") as opened:
            metadata = opened.metadata()
            slices = {key: opened.get_slice(key) for key in opened.offset_keys()}
            forms = {key: (own.get_dtype(), own.get_shape()) for key, own in slices.items()}
    except safetensors.SafetensorError as error:
        raise UnreadableFile(f"it is damaged, or neither .safetensors nor .npz: {error}") from None
    whole = np.memmap(file, "u1", "r")
    offset = 8 + int.from_bytes(whole[:8].tobytes(), "little")
    arrays = {}
    for key, (name, shape) in forms.items():
        if name not in _DTYPES:
            raise UnreadableFile(f"{quote(key)} has dtype {name}; convert it to 16 bits or more")
        with reporting_damage(".safetensors"):
            arrays[key] = np.ndarray(shape, _DTYPES[name], whole, offset)
        offset += arrays[key].nbytes
    return Checkpoint(arrays, metadata)


def _mapped_archive(file: IO[bytes], path: Path, scratch: Path | None) -> dict[str, Array]:
    arrays = {}
    with (
        reporting_damage(".npz"),
        zipfile.ZipFile(file) as archive,
        tempfile.TemporaryFile(dir=scratch) as unpacked,
    ):
        if any(name.endswith(".pkl") for name in archive.namelist()):
            raise _pickled(path)
        places = {}
        for member in archive.infolist():
            key = member.filename.removesuffix(".npy")
            if key in places or key == member.filename or member.compress_type not in SAFE_METHODS:
                raise UnreadableFile(f"its member {quote(member.filename)} is not from numpy.savez")
            places[key] = _located(archive, member, file, unpacked)
        unpacked.flush()
        sources = {place.source for place in places.values()}
        maps = {source: np.memmap(source, "u1", "r") for source in sources}
        for key, (source, offset, shape, order, dtype) in places.items():
            arrays[key] = np.ndarray(shape, dtype, maps[source], offset, order=order)
    return arrays


class _Place(NamedTuple):
    source: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    order: Any
    dtype: np.dtype[Any]


def _located(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, file: IO[bytes], unpacked: IO[bytes]
) -> _Place:
    """Read a member once, which verifies its checksum. Unpack it unless it can be mapped."""
    name = f"array {quote(member.filename.removesuffix('.npy'))}"
    with archive.open(member) as stream:
        shape, is_fortran, dtype = read_header(stream, member.file_size, name)
        file.seek(member.header_offset)
        lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
        offset = file.tell() + sum(lengths) + stream.tell()
        source = file
        if member.compress_type != zipfile.ZIP_STORED or not math.prod(shape):
            source = unpacked
            unpacked.write(bytes(64 - unpacked.tell() % 64))  # for alignment, and never empty
            offset = unpacked.tell()
        for piece in iter(lambda: stream.read(_PIECE_BYTES), b""):
            if source is unpacked:
                _write(unpacked, piece)
    return _Place(source, offset, shape, "F" if is_fortran else "C", dtype)


def _write(unpacked: IO[bytes], piece: bytes) -> None:
    try:
        unpacked.write(piece)
    except OSError as error:  # Our own full disk must not count against the file.
        raise MemoryError(f"no room to unpack a compressed file: {error.strerror}") from None
