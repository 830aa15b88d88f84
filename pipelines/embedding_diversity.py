"""Counts the really different items among embeddings, and lists the most redundant. A pipeline to copy.

python pipelines/embedding_diversity.py 'vectors-*.npy' --cosine 0.9 --output result
"""

import argparse
import json
import math
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.combiners import Top

import gk_beam as gk

BATCH_ROWS = 8192
LISTED = 20


def read_with_ids(path: str) -> Iterator[tuple[Any, Any]]:
    """Yields batches of vectors with their ids. Every worker must be able to open the path."""
    vectors = np.load(path, mmap_mode="r")
    for start in range(0, len(vectors), BATCH_ROWS):
        batch = np.array(vectors[start : start + BATCH_ROWS])
        yield batch, pa.table({"file": [path] * len(batch), "row": start + np.arange(len(batch))})


def read_vectors(path: str) -> Iterator[Any]:
    """Yields the same batches without ids, which the statistics do not need."""
    return (batch for batch, _ in read_with_ids(path))


def densest_rows(scores: Any) -> Any:
    """Returns the rows of one table that could be among the densest of all."""
    return scores.sort_by([("density", "descending")]).slice(0, LISTED).to_pylist()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("files", help="a .npy file of shape (n, d), or a glob")
    parser.add_argument("--cosine", type=float, required=True, help="the cosine at which two items are half alike")
    parser.add_argument("--output", required=True, help="writes OUTPUT.json and OUTPUT-redundant.json")
    args, beam_args = parser.parse_known_args(argv)
    paths = [match.path for match in FileSystems.match([args.files])[0].metadata_list]
    if not paths or not -1 <= args.cosine < 1:
        parser.error("--cosine must be from -1 to just under 1" if paths else f"no file matches {args.files}")
    sigma = math.sqrt((1 - args.cosine) / math.log(2))

    # FnApiRunner is local and downloads nothing. A --runner among the arguments comes later, and so wins.
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_args])) as pipeline:
        files = pipeline | beam.Create(paths)
        _ = (
            files
            | gk.MultiPassStats.Globally(sigma, read=beam.FlatMap(read_vectors), normalize=True)
            | beam.Map(lambda report: json.dumps(report.to_dict()))
            | "WriteReport" >> beam.io.WriteToText(f"{args.output}.json", shard_name_template="")
        )
        _ = (
            files
            | gk.Score(sigma, read=beam.FlatMap(read_with_ids), normalize=True)
            | beam.FlatMap(densest_rows)
            | Top.Of(LISTED, key=lambda row: row["density"])
            | beam.Map(json.dumps)
            | "WriteRows" >> beam.io.WriteToText(f"{args.output}-redundant.json", shard_name_template="")
        )


if __name__ == "__main__":
    main()
