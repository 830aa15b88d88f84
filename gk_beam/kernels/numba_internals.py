"""Every use of numba's private parts: compiler options, the disk cache, the compile event and LLVM intrinsics.

tests/kernels/test_numba_internals.py checks each behaviour that is relied on here.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import caching, event, serialize
from numba.core.runtime.nrt import rtsys
from numba.extending import intrinsic

_PACKAGE_IMPORT = re.compile(r"\nfrom (gk_beam[\w.]*) import (\([^)]*\)|.*)")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def compile_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Returns the function as a kernel, which is compiled on first use and cached on disk if a folder is writable.

    Kernels never allocate, so they do without numba's reference counts (`_nrt`), whose atomic updates on every call and
    slice cost more than the work itself. Nothing calls them through a C pointer, so that wrapper is not compiled.
    """
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
    dispatcher: Any = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # neither the install nor the user's cache folder is writable
        dispatcher._cache = _KernelCache(function)
    return dispatcher


class _KernelCache(caching.FunctionCache):
    """A disk cache that gives a kernel back only if its file is intact and its sources are unchanged.

    numba's own cache notices a change only in the kernel's own file, though the machine code includes the kernels and
    constants of other files. It also unpickles and runs whatever it finds. This one uses numba's choice of folder, but
    keeps one file for each signature, with no index. The file starts with a checksum of the sources' digest and its own
    content, so one comparison rejects both a stale and a damaged file before anything is unpickled.

    The digest is taken on import, since an upgrade may have replaced the files by the time that a kernel is called.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)  # type: ignore[no-untyped-call]
        self._source_digest = _digest_sources(function.__module__, _read_source(function.__module__))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Returns the compiled kernel, or None to have it compiled again.

        numba would first register all that its compiler knows, which takes a third of a second. Machine code needs only
        the symbols of numba's runtime.
        """
        rtsys.initialize(context)
        with contextlib.suppress(Exception):  # whatever is wrong with the file, compiling again mends it
            content = self._path(signature, context.codegen()).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == self._checksum(payload):
                saved_signature, compiled = pickle.loads(payload)
                return self._impl.rebuild(context, compiled) if saved_signature == signature else None
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Writes the compiled kernel atomically. A full or read-only disk only costs the next process a compilation."""
        if self._impl.check_cachable(compiled):
            payload = serialize.dumps((signature, self._impl.reduce(compiled)))
            path = self._path(signature, compiled.codegen)
            temporary = path.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
            with contextlib.suppress(OSError), contextlib.ExitStack() as cleanup:
                cleanup.callback(temporary.unlink, missing_ok=True)
                path.parent.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(self._checksum(payload) + payload)
                temporary.replace(path)

    def _path(self, signature: Any, codegen: Any) -> Path:
        """Names the file for one signature on one kind of processor."""
        variant = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._impl.filename_base}.{variant}.nbc")

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._source_digest + payload).digest()


@functools.cache
def _digest_sources(module: str, source: str) -> bytes:
    """Digests numba's version, a module's source, and that of each module of the package that it imports at any depth.

    Only imports of the form `from gk_beam... import ...` at the top level are followed. The package uses no other form
    in the modules that kernels rest on.
    """
    sources, unscanned = {module: source}, [source]
    while unscanned:
        for parent, names in _PACKAGE_IMPORT.findall("\n" + unscanned.pop()):
            for imported in (parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))):
                if imported in sys.modules and imported not in sources:
                    sources[imported] = _read_source(imported)
                    unscanned.append(sources[imported])
    return hashlib.sha256("\0".join([numba.__version__, *sources.values()]).encode()).digest()


def _read_source(module: str) -> str:
    """Reads an imported module's file through its loader, which also works inside a zip archive."""
    spec: Any = sys.modules[module].__spec__
    return str(spec.loader.get_data(spec.origin), "latin-1")


class _CompileNotice(event.Listener):
    """Logs once that kernels are being compiled, to explain the pause. A kernel from the cache raises no event."""

    logged = False

    def on_start(self, compilation: Any) -> None:
        if not self.logged and compilation.data["dispatcher"].py_func.__module__.startswith("gk_beam."):
            self.logged = True
            logging.getLogger("gk_beam").warning("compiling kernels for this machine; later runs reuse them")

    def on_end(self, compilation: Any) -> None:
        """Does nothing, but numba requires the method."""


event.register("numba:compile", _CompileNotice())


def make_bitcast(from_type: Any, to_type: Any) -> Any:
    """Returns a function for kernels that reads the bits of one numba type as another of the same size."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(to_type))

    return intrinsic(lambda context, value: (to_type(from_type), generate))


def _element_pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, pointee: Any) -> Any:
    """Emits the address of array.flat[offset], as a pointer to `pointee`."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), pointee.as_pointer())


def _add_eight(context: Any, out: Any, offset: Any, factor: Any, values: Any, signs: Any, sign_offset: Any) -> Any:
    """Does out.flat[offset:][:8] += factor * values[:8] * signs.flat[sign_offset:][:8], for float32 in C order.

    numba leaves so short a loop scalar, so the vector instructions are written out.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), 8)

        def address(argument: int, start: Any) -> Any:
            return _element_pointer(context, builder, signature.args[argument], arguments[argument], start, vector)

        load = functools.partial(builder.load, align=4)
        factors = ir.Constant(vector, ir.Undefined)
        for lane in range(8):
            factors = builder.insert_element(factors, arguments[2], ir.IntType(32)(lane))
        destination = address(0, arguments[1])
        terms = builder.fmul(load(address(3, ir.IntType(64)(0))), load(address(4, arguments[5])))
        builder.store(builder.fadd(load(destination), builder.fmul(terms, factors)), destination, align=4)

    return numba.void(out, offset, factor, values, signs, sign_offset), generate


def _prefetch(context: Any, array: Any, offset: Any) -> Any:
    """Starts loading array.flat[offset] into the processor's cache. An address out of bounds does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _element_pointer(context, builder, signature.args[0], arguments[0], arguments[1], ir.IntType(8))
        flag = ir.IntType(32)
        hint_type = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], hint_type)
        builder.call(hint, [pointer, flag(1), flag(3), flag(1)])  # for writing, into every level, as data

    return numba.void(array, offset), generate


def _popcount(context: Any, word: Any) -> Any:
    """Returns the number of bits that are set in a uint64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.uint64(numba.uint64), generate


add_eight: Any = intrinsic(_add_eight)
popcount: Any = intrinsic(_popcount)
prefetch: Any = intrinsic(_prefetch)
