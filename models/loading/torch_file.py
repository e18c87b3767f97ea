"""Reads what `torch.save` wrote without importing or calling anything the file names.

`torch.load(weights_only=True)` refuses a whole file over one foreign object, such as a training
configuration. Here each such object becomes an inert `Opaque`, and the tensors are still read.
"""

import collections
import io
import pickle
import struct
import zipfile
from typing import IO, Any

import torch

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_DTYPES = {
    "DoubleStorage": torch.float64,
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ShortStorage": torch.int16,
    "CharStorage": torch.int8,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
    "QInt8Storage": torch.int8,
    "QUInt8Storage": torch.uint8,
    "QInt32Storage": torch.int32,
    "ComplexFloatStorage": torch.complex64,
    "ComplexDoubleStorage": torch.complex128,
}


class Opaque:
    """Stands in for any class, function or instance, and keeps only the data it is handed."""

    module = name = ""
    state: Any = None
    entries: dict[Any, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> "Opaque":
        made = super().__new__(cls)
        made.entries = dict(args[0]) if args and isinstance(args[0], dict) else {}
        return made

    def __call__(self, *args: Any) -> "Opaque":
        return Opaque()

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.entries[key] = value

    def append(self, value: Any) -> None:
        self.entries[len(self.entries)] = value


class _Storage:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.data = bytearray()


class StoredTensor:
    """A tensor's place in its storage. Legacy files give the bytes only after the pickle."""

    def __init__(self, storage: _Storage, offset: int, shape: Any, strides: Any) -> None:
        self.storage, self.offset, self.shape, self.strides = storage, offset, shape, strides

    def load(self) -> torch.Tensor:
        if 0 in self.shape:
            return torch.empty(self.shape, dtype=self.storage.dtype)
        flat = torch.frombuffer(self.storage.data, dtype=self.storage.dtype)
        return flat.as_strided(self.shape, self.strides, self.offset)


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], storages: dict[str, _Storage]) -> None:
        super().__init__(file, encoding="latin1")  # Python 2 wrote arrays as byte strings.
        self._storages = storages

    def find_class(self, module: str, name: str) -> Any:
        # A pickle can set attributes on what it is given, so these are immutable or made anew.
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda *args: StoredTensor(*args[:4])
        if module == "torch._utils" and name.startswith("_rebuild_parameter"):
            return lambda tensor, *_: tensor
        if (module, name) == ("torch._tensor", "_rebuild_from_type_v2"):
            return lambda rebuild, _type, args, _state: rebuild(*args)
        if module == "torch.jit._pickle":  # These only give a list its type.
            return lambda value, *_: value
        return type("Opaque", (Opaque,), {"module": module, "name": name})

    def persistent_load(self, reference: Any) -> Any:
        if reference[0] == "module":  # Legacy files list each pickled class's source text.
            return reference[1]
        _, kind, key, *_ = reference
        return self._storages.setdefault(key, _Storage(_DTYPES.get(kind.name, torch.uint8)))


def read_member(archive: zipfile.ZipFile, name: str) -> Any:
    """Read the object in `name`.pkl, whose tensors lie in the folder `name`."""
    storages: dict[str, _Storage] = {}
    members = {info.filename.partition("/")[2]: info for info in archive.infolist()}
    if f"{name}.pkl" not in members:
        raise ValueError("it is a zip archive, but not one that torch.save wrote")
    if members[f"{name}.pkl"].CRC == 0:  # PyTorch can be told to write no checksums.
        for info in members.values():
            del info.CRC
    if "byteorder" in members and archive.read(members["byteorder"]) != b"little":
        raise ValueError("it was saved on a big-endian machine")
    content = _Unpickler(io.BytesIO(archive.read(members[f"{name}.pkl"])), storages).load()
    for key, storage in storages.items():
        storage.data = bytearray(archive.read(members[f"{name}/{key}"]))
    return content


def _read_legacy(file: IO[bytes]) -> Any:
    storages: dict[str, _Storage] = {}
    if file.read(1) != b"\x80" or file.seek(0) or _Unpickler(file, {}).load() != _LEGACY_MAGIC:
        raise ValueError("neither torch.save nor safetensors wrote it")
    _protocol, _machine, content, keys = (_Unpickler(file, storages).load() for _ in range(4))
    for key in keys:
        size = struct.unpack("<q", file.read(8))[0] * storages[key].dtype.itemsize
        storages[key].data = bytearray(file.read(size))
        if len(storages[key].data) != size:
            raise ValueError("it ends in the middle of a tensor")
    return content


def read_torch_file(file: IO[bytes]) -> Any:
    """Read the saved object, made of built-in containers, `StoredTensor` and `Opaque`."""
    is_zip = file.read(2) == b"PK"
    file.seek(0)
    try:
        if not is_zip:
            return _read_legacy(file)
        with zipfile.ZipFile(file) as archive:
            return read_member(archive, "data")
    except zipfile.BadZipFile as error:
        raise ValueError(f"its archive is cut short or altered ({error})") from error
