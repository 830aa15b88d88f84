"""Removes near-duplicates from Parquet files of embedded texts. A pipeline to copy.

python pipelines/clean_training_set.py 'train-*.parquet' --cosine 0.95 --output clean/train
"""

import argparse
import json
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow.parquet as pq
from apache_beam.io.filesystems import FileSystems
from apache_beam.io.parquetio import ReadAllFromParquetBatched, WriteToParquetBatched
from apache_beam.options.pipeline_options import PipelineOptions

import gk_beam as gk


def pair_with_vectors(table: Any, column: str) -> tuple[Any, Any]:
    """Returns the pair that `Thin` takes: the vectors as a 2-D array, and the table with the same rows."""
    return np.stack(table[column].to_numpy()), table


def describe_dropped(dropped: Any, id_column: str) -> list[str]:
    """Returns a line of JSON for each dropped row, with the kept row that it duplicates."""
    return [json.dumps(row) for row in dropped.select([id_column, "duplicate_of", "likeness"]).to_pylist()]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("files", help="a Parquet file, or a glob")
    parser.add_argument("--vectors", default="embedding", help="the column of vectors")
    parser.add_argument("--id", default="id", help="the column that names a row")
    parser.add_argument("--cosine", type=float, required=True, help="no two kept rows will have this cosine or more")
    parser.add_argument("--output", required=True, help="writes OUTPUT-*.parquet and OUTPUT-dropped-*.jsonl")
    args, beam_args = parser.parse_known_args(argv)
    paths = [match.path for match in FileSystems.match([args.files])[0].metadata_list]
    if not paths:
        parser.error(f"no file matches {args.files}")
    with FileSystems.open(paths[0]) as file:
        schema = pq.read_schema(file)

    # FnApiRunner is local and downloads nothing. A --runner among the arguments comes later, and so wins.
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_args])) as pipeline:
        # Given the names and a way to read them, Thin reads the files once a pass, and the runner holds no rows.
        read = ReadAllFromParquetBatched() | beam.Map(pair_with_vectors, args.vectors)
        kept, dropped = pipeline | beam.Create(paths) | gk.Thin(cosine=args.cosine, id=args.id, read=read)
        _ = kept | WriteToParquetBatched(args.output, schema, file_name_suffix=".parquet")
        _ = dropped | beam.FlatMap(describe_dropped, args.id) | beam.io.WriteToText(f"{args.output}-dropped", ".jsonl")


if __name__ == "__main__":
    main()
