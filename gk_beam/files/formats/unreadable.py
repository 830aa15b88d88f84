"""Refuses, by name, the formats that are often mistaken for readable ones, and says how to convert each."""

import re
import shlex

from gk_beam.errors import InputError

_BY_MAGIC = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or CSV",
    rb"FEA1": "a Feather file of version 1; save it again",
    rb"GK(BUNDLE|SKETCH)": "a file of sketches; `gk-beam merge` reads those",
    rb"SQLite format 3": "an SQLite database that is not a GeoPackage; export it as Parquet or CSV",
    rb"PK\x03\x04": "a zip archive inside another; unpack it first",
}
_PLY = re.compile(rb"ply\s+(format|comment)\s")
_SAFETENSORS = re.compile(rb'.{4}\0{4}\{\s*"', re.DOTALL)  # the length of its JSON header, and the header
_VECS = {".fvecs": ("f4", 1), ".ivecs": ("i4", 1), ".bvecs": ("u1", 4)}  # the type, and how many hold a row's length
_RAW_SUFFIXES = (".memmap", ".mmap", ".mm", ".dat", ".bin", ".raw", ".f16", ".f32", ".f64")
_CONTROL = re.compile(rb"[\x00\x02-\x08\x0e-\x19]")  # without Ctrl-A, which separates the fields of Hive's text
_MIN_CONTROL_SHARE = 0.03  # random bytes have 8%, and text has next to none


def refuse_known_format(name: str, start: bytes) -> None:
    """Raises InputError if a file's first bytes are those of a format that cannot be read, whatever --format says."""
    for magic, what in _BY_MAGIC.items():
        if re.match(magic, start) and (b"\0" in start or not magic.isalnum()):
            raise InputError(f"{name} is {what}")


def refuse_convertible_format(name: str, start: bytes, suffix: str, encoding: str) -> None:
    """Raises InputError if a file holds points in a format that is not read."""
    if suffix == ".ptx":
        raise InputError(f"{name} is PTX, whose scans each have a frame of their own; export it as .pts or LAS")
    if suffix in (".dbf", ".shx"):
        raise InputError(f"{name} is read only as part of a shapefile; name the .shp file")
    if _PLY.match(start):
        code = "v = plyfile.PlyData.read(f)['vertex']; np.savez(f + '.npz', x=v['x'], y=v['y'], z=v['z'])"
        raise _conversion_error(name, "PLY", code, "plyfile")
    if _SAFETENSORS.match(start):
        code = "np.savez(f + '.npz', **safetensors.numpy.load_file(f))"
        if b'"BF16"' not in start:
            raise _conversion_error(name, "safetensors", code, "safetensors.numpy")
        code = "np.savez(f + '.npz', **{k: v.astype('f4') for k, v in safetensors.numpy.load_file(f).items()})"
        raise _conversion_error(name, "safetensors", code, "ml_dtypes", "safetensors.numpy")  # NumPy has no bfloat16
    if suffix in _VECS:
        dtype, skip = _VECS[suffix]
        width = int.from_bytes(start[:4], "little") + skip
        code = f"np.save(f + '.npy', np.memmap(f, '{dtype}', 'r').reshape(-1, {width})[:, {skip}:])"
        raise _conversion_error(name, suffix[1:], code)
    has_controls = len(_CONTROL.findall(start)) > _MIN_CONTROL_SHARE * len(start)
    is_binary = has_controls and not encoding.startswith(("utf-16", "utf-32"))
    if (suffix == ".npy" and start) or (suffix in _RAW_SUFFIXES and is_binary):
        raise InputError(
            f"{name} has no .npy header. If it is raw numbers, as from np.memmap or tofile, put their type and the "
            "dimension D in: "
            + _format_command(name, "np.save(f + '.npy', np.memmap(f, 'float32', 'r').reshape(-1, D))")
        )


def _conversion_error(name: str, what: str, code: str, *modules: str) -> InputError:
    install = f"pip install {' '.join(module.partition('.')[0] for module in modules)} && " if modules else ""
    return InputError(
        f"{name} is {what}, which is not read; convert it: {install}{_format_command(name, code, *modules)}"
    )


def _format_command(name: str, code: str, *modules: str) -> str:
    """Returns a shell command that runs Python code in which `f` is the file's name."""
    imports = ", ".join(("sys", "numpy as np", *modules))
    return f'python -c "import {imports}; f = sys.argv[1]; {code}" {shlex.quote(name)}'
