"""The behaviour of numba's private parts that kernels rely on, and the disk cache that is built on them."""

import ast
import importlib
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import gk_beam
from gk_beam.kernels import numba_internals
from gk_beam.kernels.jit import float_bits
from gk_beam.kernels.numba_internals import add_eight, compile_kernel, popcount, prefetch

PACKAGE = Path(gk_beam.__file__).parent
MODULES = {
    "toy_constants": "STEP = 1\n",
    "toy_callee": (
        "from gk_beam.kernels.jit import kernel\nfrom gk_beam.toy_constants import STEP\n"
        "@kernel\ndef step(x):\n    return x + STEP\n"
    ),
    "toy_caller": (
        "from gk_beam.kernels.jit import kernel\nfrom gk_beam import (\n    toy_callee,\n)\n"
        "@kernel\ndef double(pair):\n    return 2 * toy_callee.step(pair[0])\n"
    ),
    "toy_types": "import collections\nPair = collections.namedtuple('Pair', 'x y')\n",
}


class ToyPackage:
    """Modules in a temporary folder that are imported as part of gk_beam, afresh for each call."""

    def __init__(self, folder):
        self.folder = folder
        for name, source in MODULES.items():
            self.write(name, source)

    def write(self, name, source):
        (self.folder / f"{name}.py").write_text(source)

    def forget(self):
        for name in [name for name in sys.modules if name.startswith("gk_beam.toy_")]:
            del sys.modules[name]
            vars(gk_beam).pop(name.removeprefix("gk_beam."), None)
        numba_internals._digest_sources.cache_clear()
        importlib.invalidate_caches()

    def load(self):
        self.forget()
        return importlib.import_module("gk_beam.toy_caller").double

    def run(self, types="toy_types"):
        """Returns 2 * (10 + STEP), and whether the kernel came from the cache."""
        double = self.load()
        return double(importlib.import_module(f"gk_beam.{types}").Pair(10, 0)), bool(double.stats.cache_hits)

    def cache_files(self):
        files = list(self.folder.rglob("*.nb[ic]"))
        assert files
        return files


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.setattr(gk_beam, "__path__", [*gk_beam.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    package = ToyPackage(tmp_path)
    yield package
    package.forget()


@pytest.fixture
def uncached(monkeypatch):
    """Compiles as if no folder were writable, which numba reports by a RuntimeError."""
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    return compile_kernel


def test_a_kernel_is_reused_while_its_sources_have_the_same_content(toy):
    assert toy.run() == (22, False)
    os.utime(toy.folder / "toy_caller.py", (1, 1))
    toy.write("toy_types", MODULES["toy_types"] + "# no kernel imports this module\n")
    assert toy.run() == (22, True)


def test_each_signature_is_cached_by_itself(toy):
    for hits in (0, 2):
        double = toy.load()
        assert (double((10,)), double((0.25,))) == (22, 2.5)
        assert len(double.stats.cache_hits) == hits


@pytest.mark.parametrize(
    ("module", "old", "new", "expected"),
    [("toy_constants", "1", "5", 30), ("toy_callee", "x + STEP", "x - STEP", 18), ("toy_caller", "2 *", "3 *", 33)],
)
def test_a_change_to_any_imported_module_compiles_again(toy, module, old, new, expected):
    toy.run()
    toy.write(module, MODULES[module].replace(old, new))
    assert toy.run() == (expected, False)
    assert toy.run() == (expected, True)


def test_code_that_was_imported_before_an_upgrade_is_not_cached_as_the_new_code(toy):
    double = toy.load()
    toy.write("toy_constants", "STEP = 5\n")
    assert double((10,)) == 22
    assert toy.load()((10,)) == 30


def test_a_cache_that_names_a_module_which_has_moved_compiles_again(toy):
    toy.run()
    (toy.folder / "toy_types.py").rename(toy.folder / "toy_moved.py")
    assert toy.run("toy_moved") == (22, False)


def flip_a_bit_of_machine_code(content):
    position = max(content.find(b"\x7fELF"), 0) + 100
    return content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda content: content[:-50], lambda content: content[::-1], flip_a_bit_of_machine_code]
)
def test_a_damaged_cache_is_compiled_again_and_mended(toy, damage):
    toy.run()
    for file in toy.cache_files():
        file.write_bytes(damage(file.read_bytes()))
    assert toy.run() == (22, False)
    assert toy.run() == (22, True)


def test_the_files_of_numbas_own_cache_are_never_read(toy):
    toy.write("toy_caller", MODULES["toy_caller"] + "plain = __import__('numba').njit(cache=True)(double.py_func)\n")
    toy.load()
    sys.modules["gk_beam.toy_caller"].plain((10,))
    assert any(file.suffix == ".nbi" for file in toy.cache_files())
    for file in toy.cache_files():
        file.write_bytes(b"garbled")
    assert toy.load()((10,)) == 22


def test_a_cache_that_cannot_be_written_is_done_without(toy):
    toy.run()
    for file in toy.cache_files():
        file.unlink()
        file.mkdir()
    assert toy.run() == (22, False)
    assert not list(toy.folder.rglob("*.tmp"))


def test_another_process_reuses_the_cache_and_only_compiling_is_announced(toy, tmp_path):
    script = (
        f"import gk_beam; gk_beam.__path__.append({str(tmp_path)!r}); from gk_beam import toy_caller, toy_types;"
        "print(toy_caller.double(toy_types.Pair(10, 0)))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for notices in (1, 0):
        done = subprocess.run(
            [sys.executable, "-c", script], cwd=PACKAGE.parent, env=environment, capture_output=True, text=True
        )
        assert (done.stdout, done.stderr.count("compiling kernels")) == ("22\n", notices)
    assert list((tmp_path / "cache").rglob("*.nbc"))


def test_the_mathematics_imports_only_in_the_form_that_the_digest_follows():
    for folder in ("kernels", "sketches", "neighbours"):
        for file in (PACKAGE / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text())):
                assert not (isinstance(node, ast.ImportFrom) and node.level), file
                assert not (isinstance(node, ast.Import) and "gk_beam" in ast.unparse(node)), file


def test_kernels_have_no_reference_counts_and_no_c_wrapper(uncached):
    def tail_sum(values):
        return values[1:][0] + values[2:][0]

    kernel = uncached(tail_sum)
    assert kernel(np.arange(3.0)) == 3
    (compiled,) = kernel.overloads.values()
    assert not compiled.target_context.enable_nrt
    assert "cfunc." not in kernel.inspect_llvm(kernel.signatures[0])
    with pytest.raises(Exception, match="NRT"):
        uncached(lambda: np.zeros(3))()


def test_forceinline_marks_a_kernel_for_inlining(uncached):
    kernel = uncached(lambda x: x + 1, forceinline=True)
    assert kernel(1) == 2
    assert "alwaysinline" in kernel.inspect_llvm(kernel.signatures[0])


def test_a_bitcast_keeps_the_bits(uncached):
    assert uncached(lambda x: float_bits(x))(-1.5) == np.float64(-1.5).view(np.uint64)


def test_popcount_counts_the_bits_that_are_set(uncached):
    kernel = uncached(lambda word: popcount(word))
    assert [kernel(np.uint64(word)) for word in (0, 0b1011, 2**63, 2**64 - 1)] == [0, 3, 1, 64]


def test_add_eight_adds_signed_values_at_unaligned_offsets(uncached, rng):
    out, values, signs = (rng.integers(-9, 9, size).astype(np.float32) for size in ((2, 10), 8, (3, 8)))
    expected = out.copy()
    expected.reshape(-1)[7:15] += 3 * values * signs.reshape(-1)[5:13]
    uncached(lambda out, values, signs: add_eight(out, 7, np.float32(3), values, signs, 5))(out, values, signs)
    assert np.array_equal(out, expected)


def test_a_prefetch_is_emitted_and_is_harmless_out_of_bounds(uncached):
    kernel, values = uncached(lambda values, offset: prefetch(values, offset)), np.arange(4.0)
    for offset in (0, -8, 1 << 40):
        kernel(values, offset)
    assert values.tolist() == [0, 1, 2, 3]
    assert "llvm.prefetch" in kernel.inspect_llvm(kernel.signatures[0])
