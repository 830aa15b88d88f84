"""A pipeline to copy: reads files of points, and writes their density statistics as one line of JSON.

python pipelines/point_files.py sample.parquet --columns x,y --sigma 25 --output report.jsonl

Any other option, such as --runner, goes to Beam.
"""

import argparse
import json

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import gk_beam as gk


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("files", help="a path or a glob")
    parser.add_argument("--columns", help="the coordinates, as in x,y (default: every numeric column)")
    parser.add_argument("--sigma", type=float, required=True, help="the distance within which points count as alike")
    parser.add_argument("--output", required=True, help="the JSON file to write")
    args, beam_args = parser.parse_known_args(argv)
    columns = args.columns.split(",") if args.columns else None

    # FnApiRunner is local and downloads nothing. A --runner among the arguments comes later, and so wins.
    options = PipelineOptions(["--runner=FnApiRunner", *beam_args])
    with beam.Pipeline(options=options) as pipeline:
        _ = (
            pipeline
            # Gives batches of points. With `sigma`, a row too far out to measure is skipped and counted.
            | "Read" >> gk.ReadPoints(args.files, columns=columns, sigma=args.sigma)
            # Combines them into one `gk.Report`, in one pass and bounded memory.
            | "Measure" >> gk.DensityStats.Globally(sigma=args.sigma)
            | "Format" >> beam.Map(lambda report: json.dumps(report.to_dict()))
            | "Write" >> beam.io.WriteToText(args.output, shard_name_template="")
        )


if __name__ == "__main__":
    main()
