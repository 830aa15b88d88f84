"""The input of a sketch: what counts as a point, which rows are valid, and the space where distances are taken."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gk_beam.kernels.arrays import Coords, Floats, as_float64
from gk_beam.sketches import degree_names, input_advice
from gk_beam.sketches.metadata import NO_METADATA, Metadata
from gk_beam.sketches.settings import EARTH_RADIUS, MAX_SIGMAS, Settings, integer

MIN_WEIGHT, MAX_WEIGHT = 1e-100, 1e100  # any ratio or product of three weights stays within float64
LATITUDES = (-90.0, 90.0)
LONGITUDES = (-180.0, 360.0)  # both conventions
FLOAT32_DIMENSION, FLOAT32_SIGMA = 32, 0.05  # the least of each for unit vectors in float32

_CACHED_VALUES = 1 << 15  # normalized at a time, so that the temporary arrays stay in the cache
REASONS = (
    "usable",
    "a coordinate is missing, NaN or infinite",
    "latitude is outside [-90, 90] or longitude is outside [-180, 360]",
    f"a coordinate is too large for this sigma (over {MAX_SIGMAS:g} sigmas from zero)",
    "a zero vector cannot be normalized",
    "the weight is negative, missing, NaN or infinite",
    f"the weight is neither 0 nor between {MIN_WEIGHT:g} and {MAX_WEIGHT:g}",
)
NOT_FINITE, OFF_GLOBE, TOO_LARGE, ZERO_VECTOR, BAD_WEIGHT, EXTREME_WEIGHT = range(1, len(REASONS))


class Points:
    """A batch of points, optionally weighted. Sketches and transforms take it wherever they take an array.

    The arguments become attributes of the same names: `coords` as a 2-D float array, and `weights` as a float64 array
    or None. Arrays of a suitable type are not copied. `len(points)` is the number of rows. Values such as NaN are
    refused later, by the sketch that the batch is added to.

    Args:
        coords: The points, one in each row. A number or a flat sequence is one point. If it is a table whose names show
            the latitude and the longitude, a sketch with `geo=True` reads those columns, whatever their order.
        weights: A weight for each point, or one number for all. A point of weight w counts as w copies, and one of
            weight 0 as absent. By default every weight is 1.
        rejected: How many rows a reader rejected while making this batch. It is summed into `Report.rejected`.

    Raises:
        ValueError: If the coordinates or weights are not real numbers of matching shapes, or `rejected` is not a
            non-negative integer.
    """

    __module__ = "gk_beam"
    __slots__ = ("_lat_lon", "_metadata", "coords", "rejected", "weights")

    def __init__(self, coords: ArrayLike, weights: ArrayLike | None = None, rejected: int = 0) -> None:
        rows = _as_float_array("coordinates", coords)
        if rows.ndim > 2:
            raise ValueError(f"points must be a number, a flat sequence or a 2-D array, not of shape {rows.shape}")
        if rows.ndim < 2:
            rows = rows.reshape(min(rows.size, 1), rows.size)
        self.coords: Coords = rows
        self.weights: Floats | None = None if weights is None else _as_weights(weights, len(rows))
        self.rejected = rejected if type(rejected) is int and rejected >= 0 else integer("rejected", rejected, 0, 2**63)
        self._lat_lon = None if type(coords) is np.ndarray else _find_lat_lon(coords)
        self._metadata = NO_METADATA  # names the model of embedded texts, for a sketch to remember

    def __len__(self) -> int:
        return len(self.coords)

    def __repr__(self) -> str:
        weighted = "" if self.weights is None else ", weighted"
        return f"<Points: {len(self)} of dimension {self.coords.shape[1]}{weighted}>"

    def __reduce__(self) -> tuple[Any, ...]:
        reduced = Points, (self.coords, self.weights, self.rejected)
        private: dict[str, Any] = {} if self._lat_lon is None else {"_lat_lon": self._lat_lon}
        if self._metadata != NO_METADATA:
            private["_metadata"] = self._metadata
        return (*reduced, (None, private)) if private else reduced


def with_metadata(points: Points, metadata: Metadata) -> Points:
    """Marks a batch with what a sketch should remember of it, and returns that batch."""
    points._metadata = metadata
    return points


Element = float | Sequence[float] | Sequence[Sequence[float]] | NDArray[Any] | Points


def _as_float_array(name: str, values: Any) -> Coords:
    """Returns the values as a float array, or raises a ValueError that calls them `name`."""
    if type(values) is not np.ndarray and np.ma.is_masked(values):
        raise ValueError(f"{name} have masked (missing) values")
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O" and array.shape[1:] in ((), (1,)) and any(map(np.ndim, array.flat)):
            array = _stack_vectors(array.ravel())
        if array.dtype.kind == "O" and not any(isinstance(value, str | bytes) for value in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be numbers, in rows of one dimension: {error}") from None
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must be real numbers, not {array.dtype.name}")
    is_native_float = array.dtype.kind == "f" and array.itemsize <= 8 and array.dtype.isnative
    return array if is_native_float else array.astype(np.float64)


def _stack_vectors(vectors: NDArray[np.object_]) -> NDArray[Any]:
    """Returns a frame's column of vectors as a matrix."""
    shapes = list(map(np.shape, vectors))
    if odd_rows := [row for row, shape in enumerate(shapes) if not shape or shape != shapes[0]]:
        raise ValueError(f"row {odd_rows[0]} has no vector, or one of another length than the first")
    return np.array(vectors.tolist())


def _as_weights(values: ArrayLike, count: int) -> Floats:
    weights = _as_float_array("weights", values)
    if weights.ndim == 0:
        return np.full(count, weights, dtype=np.float64)
    if weights.shape != (count,):
        raise ValueError(f"weights have shape {weights.shape}, but the number of points is {count}")
    return as_float64(weights)


def _find_lat_lon(element: Any) -> tuple[int, int] | None:
    """Returns the positions of the latitude and the longitude, if the element has names that show them."""
    names = input_advice.field_names(element[0] if type(element) in (list, tuple) and element else element)
    return degree_names.find_lat_lon(tuple(names)) if names else None


def _select_lat_lon(element: Any) -> Any:
    """Returns only the latitude and longitude of an element whose names show them, and any other element as it is."""
    if isinstance(element, Points):
        if element._lat_lon is None:
            return element
        return Points(element.coords.take(element._lat_lon, axis=1), element.weights, element.rejected)
    if (positions := _find_lat_lon(element)) is None:
        return element
    if type(element) in (list, tuple):
        return list(map(_select_lat_lon, element))
    names = input_advice.field_names(element)
    return np.transpose([np.asarray(element[i if isinstance(element, tuple) else names[i]]) for i in positions])


def as_points(element: Any, weights: ArrayLike | None = None, *, geo: bool = False) -> Points:
    """Returns an element as `Points`. If it looks like a table's row, an error or a warning gives advice.

    With `geo`, a table or a named row gives its latitude and longitude if its names show them, and else all in order.
    """
    if type(element) is np.ndarray:
        return Points(element, weights)
    if geo:
        element = _select_lat_lon(element)
    if not isinstance(element, Points):
        try:
            batch = Points(element, weights)
        except ValueError as error:
            raise ValueError("; ".join(filter(None, [str(error), input_advice.advise_on_error(element)]))) from None
        input_advice.warn_if_misread(element, len(batch))
        return batch
    if weights is None:
        return element
    if element.weights is not None:
        raise ValueError("weights were given twice: in the Points and beside them")
    return Points(element.coords, weights, element.rejected)


def _all_within(coords: Coords, limit: float) -> bool:
    """Returns whether no coordinate exceeds the limit in size, or is NaN."""
    if coords.dtype == np.float16:  # NumPy compares float16 slowly; without the sign, its bits sort as its values do
        return float((coords.view(np.uint16) & np.uint16(0x7FFF)).max().view(np.float16)) <= limit
    return -limit <= float(coords.min()) and float(coords.max()) <= limit


def _apply_scale(coords: Coords, settings: Settings) -> Coords:
    if settings.scale is None:
        return coords
    with np.errstate(over="ignore"):
        scaled: Coords = coords / np.array(settings.scale)
    return scaled


def _coordinate_faults(coords: Coords, settings: Settings) -> list[tuple[int, Any]]:
    """Returns faults as pairs of an index in REASONS and a mask of rows. A later fault takes precedence."""
    scaled = _apply_scale(coords, settings)
    faults: list[tuple[int, Any]] = []
    if settings.geo:
        lat, lon = coords.T
        on_globe = (lat >= LATITUDES[0]) & (lat <= LATITUDES[1]) & (lon >= LONGITUDES[0]) & (lon <= LONGITUDES[1])
        if on_globe.all():
            return faults
        faults.append((OFF_GLOBE, ~on_globe))
    else:
        limit = float(np.finfo(np.float64).max) if settings.normalize else settings.coordinate_limit
        if settings.normalize and not (nonzero := scaled.any(axis=1)).all():
            faults.append((ZERO_VECTOR, ~nonzero))
        if _all_within(scaled, limit):
            return faults
        faults.append((TOO_LARGE, np.abs(scaled).max(axis=1).astype(np.float64) > limit))
    return [*faults, (NOT_FINITE, ~np.isfinite(coords).all(axis=1))]


def find_invalid_rows(coords: Coords, weights: Floats | None, settings: Settings) -> NDArray[np.uint8] | None:
    """Returns None if every row is valid, or else each row's index in `REASONS`.

    No sketch refuses a row that passes.
    """
    if not coords.size:
        return None
    faults = _coordinate_faults(coords, settings)
    if weights is not None and not (float(weights.min()) >= MIN_WEIGHT and float(weights.max()) <= MAX_WEIGHT):
        valid = np.isfinite(weights) & (weights >= 0)
        extreme = valid & (weights > 0) & ((weights < MIN_WEIGHT) | (weights > MAX_WEIGHT))
        faults = [(EXTREME_WEIGHT, extreme), (BAD_WEIGHT, ~valid), *faults]
    if not faults:
        return None
    codes = np.zeros(len(coords), np.uint8)
    for code, rows in faults:
        codes[rows] = code
    return codes if codes.any() else None


def validate(points: Points, settings: Settings, columns: int = 0) -> None:
    """Raises ValueError unless every row is valid and, if `columns` is not 0, has that many columns."""
    if not len(points):
        return
    if points.coords.shape[1] != columns:
        if columns:
            raise ValueError(f"the dimension changed from {columns} to {points.coords.shape[1]}")
        settings.check_dimension(points.coords.shape[1])
    if (codes := find_invalid_rows(points.coords, points.weights, settings)) is not None:
        row = int(np.flatnonzero(codes)[0])
        raise ValueError(f"point {row}: {REASONS[codes[row]]}")


def embed(coords: Coords, settings: Settings) -> Coords:
    """Maps valid rows into the space where distances are taken.

    Unit vectors are rounded to float32 only where that saves real space and its rounding, 6e-8, is nothing beside
    sigma.
    """
    if settings.geo:
        lat, lon = np.radians(coords.T, dtype=np.float64, order="C")
        ring = EARTH_RADIUS * np.cos(lat)
        return np.stack([ring * np.cos(lon), ring * np.sin(lon), EARTH_RADIUS * np.sin(lat)], axis=1)
    scaled = _apply_scale(coords, settings)
    if not settings.normalize:
        return scaled
    use_float32 = scaled.shape[1] >= FLOAT32_DIMENSION and settings.sigma >= FLOAT32_SIGMA
    units = np.empty(scaled.shape, np.float32 if use_float32 else np.float64)
    step = _CACHED_VALUES // scaled.shape[1] + 1
    for start in range(0, len(scaled), step):
        unit = scaled[start : start + step].astype(np.float64)
        unit /= np.abs(unit).max(axis=1, keepdims=True)  # first, so that the squares neither overflow nor vanish
        unit /= np.sqrt(np.einsum("ij,ij->i", unit, unit))[:, None]
        units[start : start + step] = unit
    return units


def drop_zero_weights(points: Points) -> tuple[Coords, Floats | None]:
    """Returns the coordinates and weights without the rows of weight 0, which count as absent."""
    if points.weights is None or points.weights.all():
        return points.coords, points.weights
    kept = points.weights > 0
    return points.coords[kept], points.weights[kept]


def validate_and_embed(points: Points, settings: Settings) -> tuple[Coords, Floats]:
    """Validates a batch, and returns its rows of positive weight, embedded, with their weights."""
    validate(points, settings)
    coords, weights = drop_zero_weights(points)
    if not len(coords):
        return coords, np.empty(0)
    return embed(coords, settings), np.ones(len(coords)) if weights is None else weights


def unembed(coords: Floats, settings: Settings) -> Floats:
    """Maps embedded positions back to the input's own coordinates."""
    if settings.geo:
        x, y, z = coords.T
        return np.stack([np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))], axis=1)
    return coords if settings.scale is None else coords * np.array(settings.scale)
