"""The benchmarks' inputs: generated ones, and public point sets from a folder that the user supplies."""

import functools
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


def rng() -> np.random.Generator:
    return np.random.default_rng(0)


def filled_box(n: int) -> np.ndarray:
    return rng().random((n, 2)) * BOX_OF_40000_CELLS


def scattered(n: int, d: int) -> np.ndarray:
    """About one neighbour each within reach, and a cell each."""
    return rng().random((n, d)) * (n * 20.0) ** (1 / d)


def clustered(n: int, outlier: bool = False) -> np.ndarray:
    draw = rng()
    centres = draw.random((50, 2)) * 100
    points = centres[draw.integers(50, size=n)] + draw.normal(size=(n, 2)) * 2
    if outlier:
        points[-1] = 1e4
    return points


def real(folder: Path, name: str) -> np.ndarray:
    """GeoNames or the taxi pickups on the sphere in metres, the lidar scan, or the sentence embeddings."""
    if name == "banking77":
        return np.load(folder / "banking77_minilm.npy")
    if name == "lidar":
        table = pq.read_table(folder / "lidar_lone_star.parquet")
        return np.stack([table[axis].to_numpy() for axis in "xyz"], axis=1).astype(np.float64)
    table = pq.read_table(folder / ("nyc_taxi_pickups.parquet" if name == "taxi" else "geonames_places.parquet"))
    lat, lon = (np.radians(table[name].to_numpy().astype(np.float64)) for name in ("lat", "lon"))
    return EARTH_RADIUS * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)


def _once(write):
    """Makes a writer of `path` skip a file that is there, and leave none behind if it is interrupted.

    It runs in a process of its own: what this one holds would count towards the peak of each that it starts.
    """

    @functools.wraps(write)
    def cached(path: Path, *args: object) -> str:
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

    return cached


@_once
def table_file(path: Path, n: int, d: int, side: float, keys: int = 0) -> None:
    """Uniform points in a box, as Parquet or CSV; or, if the name says so, as 2-D WKB."""
    draw, writer = rng(), None
    for at in range(0, n, WRITE_ROWS):
        rows = min(WRITE_ROWS, n - at)
        columns = {axis: draw.random(rows) * side for axis in "xyz"[:d]}
        table = pa.table(columns | ({"key": draw.permutation(rows) % keys} if keys else {}))
        if "wkb" in path.name:
            packed = np.rec.fromarrays([np.ones(rows), np.ones(rows), *columns.values()], formats="u1,<u4,<f8,<f8")
            table = pa.table({"geometry": pa.array(packed.view(f"V{packed.itemsize}").tolist(), pa.binary())})
        if writer is None:
            csv = path.suffix == ".csv"
            writer = pyarrow.csv.CSVWriter(path, table.schema) if csv else pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    writer.close()


def embedding_groups(n: int, d: int):
    """Yields unit vectors in groups of near-duplicates, by group size. At sigma 0.15, groups do not see each other."""
    draw = rng()
    for size in GROUP_SIZES:
        for _ in range(n // len(GROUP_SIZES) // 10_000):
            centres = draw.standard_normal((10_000 // size, 1, d), np.float32)
            noise = draw.standard_normal((len(centres), size, d), np.float32)
            groups = centres + noise * draw.uniform(0.05, 0.3, (len(centres), 1, 1)).astype(np.float32)
            yield groups / np.linalg.norm(groups, axis=2, keepdims=True)


def embedding_truth(n: int, d: int, sigma: float) -> float:
    """The diversity index, group by group. Between groups the kernel is about exp(-1 / sigma ** 2), or 5e-20."""
    total = 0.0
    for groups in embedding_groups(n, d):
        wide = groups.astype(np.float64)
        total += (1 / np.exp((wide @ wide.transpose(0, 2, 1) - 1) / sigma**2).sum(axis=2)).sum()
    return total


@_once
def embedding_file(path: Path, n: int, d: int) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (n, d)})
        for groups in embedding_groups(n, d):
            file.write(groups.astype("<f4").tobytes())


def embeddings(n: int, d: int) -> np.ndarray:
    """Unit vectors around 100 topics, some of them near-duplicates at sigma 0.25."""
    draw = rng()
    points = draw.normal(size=(100, d))[draw.integers(100, size=n)] + draw.normal(size=(n, d)) * draw.random((n, 1))
    return (points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float32)
