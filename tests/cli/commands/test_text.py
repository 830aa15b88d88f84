"""--text, with the default model, whose weights come with its package."""

import collections
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import gk_beam as gk
from gk_beam.files import reader
from gk_beam.jobs import batch
from gk_beam.tables import text_models
from tests.cli.running import failure, run, run_json
from tests.support import QUESTIONS, REWORDED, count_triples, truth

AWKWARD = ["#1 in the charts", "42", "1, 2, 3", 'he said "no",\nand left', "NA", "POINT (1 2)"]
TRAIN = pd.DataFrame({"text": [*QUESTIONS, "", *REWORDED[:3], *AWKWARD], "label": "x"})


@pytest.fixture
def embedded(monkeypatch):
    """Counts the texts that reach a model, whose name may be anything."""
    counts = collections.Counter()

    def load(name):
        return lambda texts: counts.update(texts) or np.roll(count_triples(texts), len(name), axis=1) + 0.01

    monkeypatch.setattr(text_models, "_load", load)
    return counts


@pytest.fixture
def train(tmp_path):
    TRAIN.to_csv(path := tmp_path / "train.csv", index=False)
    return path


def test_the_vectors_are_wordllamas_own(train, monkeypatch):
    monkeypatch.setattr(logging, "basicConfig", lambda **_: None)
    import wordllama

    model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
    (record,), err = run_json("stats", train, "--text", "text", "--sigma", 0.3)
    expected = truth(model.embed([text for text in TRAIN.text if text], norm=True), 0.3)
    assert (record["diversity_index"]["value"], record["m1"]["value"]) == pytest.approx((expected[-1], expected[1]))
    assert "skipped 1 of 15 rows: text is empty (1, first in row 5" in err


def test_thin_cleans_texts_as_the_function_does(train, tmp_path):
    (test := tmp_path / "test.csv").write_text(f'text\n{REWORDED[4]}\n"Hello, who is this?"\n')
    result = run("thin", train, "--text", "text", "--cosine", 0.9, "--against", test, "--output", tmp_path / "kept.csv")
    kept = pd.read_csv(tmp_path / "kept.csv", keep_default_na=False, dtype=str)
    assert sorted(text.rstrip("?.") for text in kept.text) == sorted(REWORDED[:4] + AWKWARD)
    with pytest.warns(UserWarning, match="text is empty"):
        thinned = gk.thin(TRAIN, text="text", cosine=0.9, against=pd.read_csv(test))
    assert thinned.kept.text.tolist() == kept.text.tolist()
    assert str(thinned).partition("dropped 1 row")[0] in result.err


@pytest.mark.parametrize(
    "line",
    [
        "thin --cosine 0.9 --output kept.parquet --dropped dropped.jsonl --rejected rejected.csv",
        "profile --steps 2 --max-bytes 20KB",
        pytest.param("score --sigma 0.3 --max-bytes 20KB --output scores.csv", marks=pytest.mark.slow),
    ],
)
def test_each_text_is_embedded_once_a_job(line, embedded, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batch, "_MIN_SPLIT_BYTES", 1000)
    texts = [f"text {number**3}" for number in range(300)]
    pd.DataFrame({"text": texts}).to_csv("a.csv")
    command, *flags = line.split()
    assert run(command, "a.csv", "--text", "text", "--direct_num_workers", 2, *flags).status == 0
    assert [embedded[text] for text in texts] == [1] * 300


def test_a_later_reading_may_cut_the_rows_differently(embedded, tmp_path, monkeypatch):
    pd.DataFrame({"text": QUESTIONS * 2}).to_parquet(path := tmp_path / "a.parquet")
    read_split, sizes = reader.read_split, iter([3, 4, 7, 2] * 5)

    def read_in_other_blocks(*args, **options):
        monkeypatch.setattr(reader, "BATCH_TEXTS", next(sizes))
        return read_split(*args, **options)

    monkeypatch.setattr(reader, "read_split", read_in_other_blocks)
    assert run("score", path, "--text", "text", "--sigma", 0.01, "--output", tmp_path / "s.parquet").status == 0
    assert pq.read_table(tmp_path / "s.parquet")["density"].to_pylist() == pytest.approx([2] * 10)
    assert [embedded[text] for text in QUESTIONS] == [2] * 5


def test_a_sketch_remembers_its_model(train, embedded, tmp_path):
    for name in ("one", "two", "other"):  # the first two are the same model here
        run_json("stats", train, "--text", "text", "--model", name, "--sigma", 0.3, "--save", tmp_path / name)
    assert run_json("merge", tmp_path / "one", tmp_path / "two")[0][0]["n"] == 28
    assert "different text models: other and one" in failure("merge", tmp_path / "one", tmp_path / "other")
    assert "different text models" in failure("compare", tmp_path / "one", tmp_path / "other")
    assert "different text models: one and wordllama" in failure("stats", train, "--baseline", tmp_path / "one")
    with pytest.raises(ValueError, match="different text models"):
        gk.stats(QUESTIONS, 0.3, baseline=tmp_path / "one")
    (record,), _ = run_json("compare", tmp_path / "one", train, "--model", "one")
    assert record["similarity"]["value"] == pytest.approx(1)


def test_copies_of_a_text_are_within_a_tiny_edge_however_the_model_rounds(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(text_models, "_load", lambda _: lambda texts: 1 + 1e-6 * rng.normal(size=(len(texts), 8)))
    monkeypatch.setattr(reader, "BATCH_TEXTS", 2)
    pd.DataFrame({"text": ["one", "two", "one", "three", "four", "one"]}).to_parquet(path := tmp_path / "a.parquet")
    result = run("thin", path, "--text", "text", "--model", "m", "--within", 1e-8, "--output", tmp_path / "kept.csv")
    assert "kept 1 of 6 rows" in result.err  # this model gives every text one vector, up to rounding


def test_mistakes_name_the_flag(train):
    TRAIN[:5].to_csv(train, index=False)
    assert "--text text embeds a column of text" in failure("stats", train, "--columns", "text", "--sigma", 1)
    assert "texts with --text" in failure("stats", train, "--sigma", 1)
    assert "--model needs --text" in failure("stats", train, "--model", "m", "--sigma", 1)
