"""Two sets of sketches, key by key, in one process."""

from collections.abc import Iterator, Sequence

from gk_beam.files.sketch_set import SketchSet
from gk_beam.sketches.comparing.choice import compare
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.comparison import Comparison
from gk_beam.sketches.settings import Settings
from gk_beam.tables.labels import Label

Found = tuple[Label, Comparison]


def paired(
    a: SketchSet, b: SketchSet, settings: Sequence[Settings]
) -> Iterator[tuple[Label, Settings, Operand, Operand]]:
    labels = [Label(True, key) for key in a.keys() | b.keys()] or [Label()]
    for each in settings:
        for label in labels:
            yield label, each, a.side(label.key, each), b.side(label.key, each)


def compared(a: SketchSet, b: SketchSet, settings: Sequence[Settings]) -> Iterator[Found]:
    return ((label, compare(*sides)) for label, _, *sides in paired(a, b, settings))
