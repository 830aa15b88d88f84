"""The benchmarks' inputs: generated ones, and public point sets from a folder that the user supplies."""

import functools
import math
import multiprocessing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

EARTH_RADIUS = 6_371_008.8
BOX_OF_40000_CELLS = 98.0  # sigmas a side
WRITE_ROWS = 1_000_000
GROUP_SIZES = (1, 2, 5, 20, 100)  # of near-duplicate embeddings
EMBEDDING_BATCH_ROWS = 10_000


def rng() -> np.random.Generator:
    """Returns a generator with a fixed seed, so that every process makes the same points."""
    return np.random.default_rng(0)


def filled_box(n: int) -> np.ndarray:
    """Returns uniform 2-D points in a box of 40,000 cells."""
    return rng().random((n, 2)) * BOX_OF_40000_CELLS


def sparse_side(n: int, d: int) -> float:
    """Returns the side of a box in which each of n points has a cell to itself, and about one neighbour in reach."""
    return (n * 20.0) ** (1 / d)


def normal_cloud(n: int, d: int, spread: float) -> np.ndarray:
    """Returns points from one normal distribution, whose standard deviation is `spread`."""
    return rng().normal(size=(n, d)) * spread


def clustered(n: int, outlier: bool = False) -> np.ndarray:
    """Returns 2-D points around 50 centres. With `outlier`, one lies so far away that it stretches any fixed grid."""
    generator = rng()
    centres = generator.random((50, 2)) * 100
    points = centres[generator.integers(50, size=n)] + generator.normal(size=(n, 2)) * 2
    if outlier:
        points[-1] = 1e4
    return points


def public_points(folder: Path | str, name: str) -> np.ndarray:
    """Loads "geonames" or "taxi" as points on the sphere in metres, the "lidar" scan, or "banking77" embeddings."""
    folder = Path(folder)
    if name == "banking77":
        return np.load(folder / "banking77_minilm.npy")
    if name == "lidar":
        table = pq.read_table(folder / "lidar_lone_star.parquet")
        return np.stack([table[axis].to_numpy() for axis in "xyz"], axis=1).astype(np.float64)
    table = pq.read_table(folder / ("nyc_taxi_pickups.parquet" if name == "taxi" else "geonames_places.parquet"))
    lat, lon = (np.radians(table[column].to_numpy().astype(np.float64)) for column in ("lat", "lon"))
    return EARTH_RADIUS * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)


def _write_once(write):
    """Makes a function that writes `path` skip a file that exists, never leave half of one, and return the path.

    It runs in a child process, because this one's memory would count towards the peak of every process that it times.
    """

    @functools.wraps(write)
    def write_if_missing(path: Path, *args: object) -> str:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_name(f"partial-{path.name}")
            writer = multiprocessing.get_context("fork").Process(target=write, args=(partial, *args))
            writer.start()
            writer.join()
            if writer.exitcode:
                raise SystemExit(f"could not write {path}")
            partial.rename(path)
        return str(path)

    return write_if_missing


@_write_once
def table_file(path: Path, n: int, d: int, side: float, keys: int = 0, wkb: bool = False) -> None:
    """Writes uniform points in a box as Parquet or CSV, with a `key` column if `keys`, or as one column of 2-D WKB."""
    generator, writer = rng(), None
    for start in range(0, n, WRITE_ROWS):
        rows = min(WRITE_ROWS, n - start)
        columns = {axis: generator.random(rows) * side for axis in "xyz"[:d]}
        table = pa.table(columns | ({"key": generator.permutation(rows) % keys} if keys else {}))
        if wkb:
            packed = np.rec.fromarrays([np.ones(rows), np.ones(rows), *columns.values()], formats="u1,<u4,<f8,<f8")
            table = pa.table({"geometry": pa.array(packed.view(f"V{packed.itemsize}").tolist(), pa.binary())})
        if writer is None:
            csv = path.suffix == ".csv"
            writer = pyarrow.csv.CSVWriter(path, table.schema) if csv else pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    writer.close()


def round_embedding_count(n: int) -> int:
    """Rounds up to a number of vectors that `embedding_groups` can make."""
    step = len(GROUP_SIZES) * EMBEDDING_BATCH_ROWS
    return math.ceil(n / step) * step


def embedding_groups(n: int, d: int):
    """Yields arrays of groups of near-duplicate unit vectors. At sigma 0.15, no group adds to another's density."""
    generator = rng()
    for size in GROUP_SIZES:
        for _ in range(n // len(GROUP_SIZES) // EMBEDDING_BATCH_ROWS):
            centres = generator.standard_normal((EMBEDDING_BATCH_ROWS // size, 1, d), np.float32)
            noise = generator.standard_normal((len(centres), size, d), np.float32)
            groups = centres + noise * generator.uniform(0.05, 0.3, (len(centres), 1, 1)).astype(np.float32)
            yield groups / np.linalg.norm(groups, axis=2, keepdims=True)


def embedding_truth(n: int, d: int, sigma: float) -> float:
    """Returns the diversity index of those groups. Between two, the kernel is about exp(-1 / sigma ** 2), or 5e-20."""
    total = 0.0
    for groups in embedding_groups(n, d):
        vectors = groups.astype(np.float64)
        total += (1 / np.exp((vectors @ vectors.transpose(0, 2, 1) - 1) / sigma**2).sum(axis=2)).sum()
    return total


@_write_once
def embedding_file(path: Path, n: int, d: int) -> None:
    """Writes the vectors of `embedding_groups` as a .npy file, without holding them all."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (n, d)})
        for groups in embedding_groups(n, d):
            file.write(groups.astype("<f4").tobytes())


def embeddings(n: int, d: int) -> np.ndarray:
    """Returns unit vectors around 100 topics, some of them near-duplicates at sigma 0.25."""
    generator = rng()
    points = generator.normal(size=(100, d))[generator.integers(100, size=n)] + generator.normal(
        size=(n, d)
    ) * generator.random((n, 1))
    return (points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float32)
