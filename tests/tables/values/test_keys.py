import json

import pytest

from tests.cli.running import parquet, run_json
from tests.files.reading import read, write

SAME = [
    "São Paulo",
    "Sa\u0303o Paulo",
    " São Paulo\t",
    "São\u00a0Paulo",
    "\uff33ão \uff30aulo",
    "São Paulo\0",
    "\ufeffSão Paulo\u200b",
    "São Pau\u00adlo\u3000",
]
DIFFERENT = ["são paulo", "Sao Paulo", "SãoPaulo", "x²", "x2", "می\u200cرود", "میرود"]


def saved(folder, kind, keys):
    if kind == "parquet":
        return parquet(folder / "a.parquet", k=keys, x=[1] * len(keys))
    lines = (
        [json.dumps({"k": key, "x": 1}) for key in keys] if kind == "jsonl" else ["k,x", *(f"{key},1" for key in keys)]
    )
    return write(folder, f"a.{kind}", "\n".join(lines))


@pytest.mark.parametrize("kind", ["parquet", "jsonl", "csv"])
def test_keys_differ_only_by_what_can_be_seen(tmp_path, kind):
    assert read(saved(tmp_path, kind, SAME + DIFFERENT), key="k").keys == [SAME[0]] * len(SAME) + DIFFERENT


def test_the_command_says_when_it_joined_any(tmp_path):
    records, err = run_json("stats", saved(tmp_path, "parquet", ["Lima", "Lima ", "lima"]), "--key", "k", "--sigma", 1)
    assert [(record["key"], record["n"]) for record in records] == [("Lima", 2), ("lima", 1)]
    assert "joined keys that differ only by spaces or Unicode form, in 1 row: 'Lima ' is now 'Lima'" in err
    assert "joined" not in run_json("stats", saved(tmp_path, "parquet", DIFFERENT), "--key", "k", "--sigma", 1)[1]
