"""--model with a real transformer, which is downloaded from the Hugging Face hub."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gk_beam as gk
from tests.cli.running import failure, run, run_json
from tests.support import QUESTIONS, truth

pytestmark = pytest.mark.models

NAME = "sentence-transformers/all-MiniLM-L6-v2"
PARAPHRASES = ["I forgot my password, how can I change it?", "I am still waiting for my card to be delivered."]
TABLE = pa.table({"text": QUESTIONS + PARAPHRASES, "age": range(7)})


@pytest.fixture(scope="module")
def model():
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(NAME)


@pytest.fixture
def path(tmp_path):
    pq.write_table(TABLE, path := tmp_path / "a.parquet")
    return path


def test_a_name_and_a_folder_are_one_model_and_the_default_is_another(model, path, tmp_path):
    model.save(folder := str(tmp_path / "model"))
    for sketch, name in (("name", NAME), ("folder", folder), ("default", "wordllama")):
        (record,), _ = run_json(
            "stats", path, "--text", "text", "--model", name, "--sigma", 0.5, "--save", tmp_path / sketch
        )
        if sketch != "default":
            expected = truth(model.encode(TABLE["text"].to_pylist(), normalize_embeddings=True), 0.5)[-1]
            assert record["diversity_index"]["value"] == pytest.approx(expected, rel=1e-5)
    assert run_json("merge", tmp_path / "name", tmp_path / "folder")[0][0]["n"] == 14
    assert "different text models" in failure("merge", tmp_path / "name", tmp_path / "default")


def test_paraphrases_are_thinned_by_the_command_and_the_function(model, path, tmp_path):
    flags = "--text", "text", "--model", NAME, "--cosine", 0.65, "--prefer-lowest", "age"
    assert run("thin", path, *flags, "--output", kept := tmp_path / "kept.jsonl").status == 0
    assert [json.loads(line)["text"] for line in kept.read_text().splitlines()] == QUESTIONS
    for given in (NAME, model, model.encode):
        thinned = gk.thin(TABLE, text="text", model=given, cosine=0.65, prefer_lowest="age")
        assert thinned.duplicate_of.tolist() == [-1] * 5 + [0, 1]


def test_a_folder_that_holds_no_model_is_one_line_of_error(path, tmp_path):
    assert "failed" in failure("stats", path, "--text", "text", "--model", tmp_path, "--sigma", 0.5)
