import json
import random

import pytest

from gk_beam.sketches.settings import Settings
from gk_beam.streaming.decoding import batches, messages
from gk_beam.streaming.decoding.message_formats import MessageError
from gk_beam.streaming.decoding.messages import MessageOptions
from gk_beam.streaming.state import ReceivedMessage

ODD = [None, True, "7", " 8 ", "1,5", "1,234", "1e3", "0x10", "inf", "a", "", "[1, 2]", "\ud800", "k" * 1025, [], [1]]
ODD += [{}, {"x": 1}, 2**53 + 1, 10**400, 1e308, float("nan"), -1, 0, "POINT (1 2)", [[1, 2]], [1, "2"], [None, 2]]
PLACES = ["POINT (1 2)"] * 3 + ["POINT Z (1 2 3)", "SRID=3857;POINT (1 2)", "MULTIPOINT (1 2, 3 4)", "POINT EMPTY", "7"]
PLACES += ["1.5, 2.5", "(12,40)", "[1, 2, 3]", "40,5", "40N 5E", "1.5; 2", "LINESTRING (0 0, 1 1)"]
OPTIONS = {
    "unnamed": MessageOptions(),
    "named": MessageOptions(("x", "y"), dimension=2),
    "keyed and weighted": MessageOptions(("x", "y"), keys=("k",), weight="w"),
    "vector": MessageOptions(("v",), keys=("k",)),
    "nested": MessageOptions(("at.x", "y")),
    "by number": MessageOptions(("2",), keys=("1",)),
    "geometry": MessageOptions(("geometry.latitude", "geometry.longitude"), keys=("k",)),
    "text": MessageOptions(("place",), keys=("k",)),
    "text in degrees": MessageOptions(("place",), keys=("k",)),
}


def random_message(rng, name):
    """Mostly well formed, so that many are alike, with every kind of oddity in every place."""

    def value():
        return rng.choice(ODD) if rng.random() < 0.06 else rng.choice([rng.randrange(5), rng.random()])

    def record():
        return {"x": value(), "y": value(), "w": value(), "k": rng.choice(["a", "b", value()])}

    def feature():
        kind, point = rng.choice(["Point", "Point", "MultiPoint", "Line"]), [value(), value()]
        geometry = {"type": kind, "coordinates": [point] * rng.randint(1, 2) if kind == "MultiPoint" else point}
        return {"type": rng.choice(["Feature", "Feature", "Other"]), "geometry": geometry, "properties": {"k": "a"}}

    makers = [value, record, feature, lambda: [value(), value()], lambda: {"v": [value(), value()], "s": value()}]
    makers += [lambda: {"X": value(), "y": value(), "w": 1, "at": {"x": value()}}, lambda: {"y": value(), "x": value()}]
    make = rng.choice([*makers, *[lambda: {"id": rng.choice(PLACES), "Place": rng.choice(PLACES)}] * 2])
    rows = [make() for _ in range(rng.choice([1, 1, 1, 3]))]
    text = json.dumps(rows) if rng.random() < 0.3 else "\n".join(map(json.dumps, rows))
    return ReceivedMessage(
        text.encode()[: rng.choice([None] * 30 + [3])], rng.choice([{}, {"k": "c"}, {"k": " c"}]), name, 0, 0
    )


def meaning(rows, chosen=slice(None)):
    if isinstance(rows, MessageError):
        return rows.reason, str(rows)
    columns = rows.coords, rows.weights, rows.keys and rows.keys.to_numpy(zero_copy_only=False)
    points = [column[chosen].tolist() for column in columns if column is not None and len(column)]
    return points, rows.rejects.positions.tolist(), rows.rejects.reasons


@pytest.mark.parametrize("name", OPTIONS)
def test_a_message_means_the_same_alone_and_in_a_batch(name):
    rng, options, settings = random.Random(name), OPTIONS[name], Settings(1.0, geo="degrees" in name)
    sent = [random_message(rng, str(i)) for i in range(500)]
    found, shared = {}, 0
    for group, rows, message_indices in batches.decode_messages(sent, options, settings):
        shared += len(group) if len(group) > 1 else 0
        for i, message in enumerate(group):
            assert message.message_id not in found
            found[message.message_id] = (
                meaning(rows) if message_indices is None else meaning(rows, message_indices == i)
            )
    for message in sent:
        try:
            alone = messages.decode_message(message.data, message.attributes, options, settings)
        except MessageError as error:
            alone = error
        assert found[message.message_id] == meaning(alone), message
    assert shared >= 10


def test_single_points_share_one_table_and_a_bad_one_does_not_part_them():
    sent = [ReceivedMessage(b'{"x": %s, "y": 2}' % x, {}, None, 0, 0) for x in (b"1", b"NaN", b"2.5", b"3")]
    bad, good = batches.decode_messages(sent, OPTIONS["named"], Settings(1.0))
    assert (bad.messages, good.rows.coords.tolist()) == ([sent[1]], [[1, 2], [2.5, 2], [3, 2]])
