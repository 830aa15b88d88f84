"""Density statistics of point files, as a pipeline to copy. Beam's options pass through.

python pipelines/point_files.py sample.parquet --columns x,y --sigma 25 --output report.jsonl
"""

import argparse
import json

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import gk_beam as gk


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("files", help="a path or a glob")
    parser.add_argument("--columns", help="the coordinates, as in x,y (default: every numeric column)")
    parser.add_argument("--sigma", type=float, required=True)
    parser.add_argument("--output", required=True, help="the JSON file to write")
    args, beam_args = parser.parse_known_args(argv)
    columns = args.columns.split(",") if args.columns else None

    # FnApiRunner is local and downloads nothing. A --runner among the arguments comes later, and so wins.
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_args])) as pipeline:
        _ = (
            pipeline
            | gk.ReadPoints(args.files, columns=columns, sigma=args.sigma)
            | gk.DensityStats.Globally(sigma=args.sigma)
            | beam.Map(lambda report: json.dumps(report.to_dict()))
            | beam.io.WriteToText(args.output, shard_name_template="")
        )


if __name__ == "__main__":
    main()
