"""Compares each key of some sketches with all the others. The command and the function both do it here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from gk_beam.errors import InputError
from gk_beam.kernels.arrays import Floats
from gk_beam.sketches.comparing.among_keys import AmongKeys, DensityMeter, of_empty_key
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.key_comparison import KeyComparison
from gk_beam.sketches.settings import Settings
from gk_beam.tables.labels import Label, key_field

# Takes a meter and some keys, reads those keys' points again, and returns the meter's sums for each.
Measure = Callable[[DensityMeter, list[str | None]], Mapping[str | None, Floats]]


def compare_keys(
    labels: Sequence[Label], open_key: Callable[[str | None], Operand], settings: Settings, measure: Measure | None
) -> list[tuple[Label, KeyComparison]]:
    """Returns each key's comparison, in order, with a key's text as its `most_like`."""
    labels = sorted(labels, key=Label.sort_key)
    keys = [label.key for label in labels if open_key(label.key).n]
    if not keys:
        raise InputError("no key has any points")
    among = AmongKeys(len(keys), lambda index: open_key(keys[index]), settings)
    sums = measure(among.meter, [keys[i] for i in among.sampled]) if measure and among.sampled else None
    results = among.compare({} if sums is None else {i: sums[keys[i]] for i in among.sampled})
    by_key = dict(zip(keys, results, strict=True))
    for key, result in by_key.items():
        if result.most_like is not None:
            other = keys[result.most_like]
            by_key[key] = replace(result, most_like=other, _most_like_field=key_field(other, labels[0].key_names))
    return [(label, by_key.get(label.key) or of_empty_key(results[0])) for label in labels]
