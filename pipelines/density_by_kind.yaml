# Counts the really different points of each kind in a CSV file, and keeps about one row for each.
#
#   pip install '.[yaml]'
#   python -m apache_beam.yaml.main --yaml_pipeline_file density_by_kind.yaml --runner FnApiRunner \
#       --jinja_variables '{"input": "sample.csv", "output": "out"}'

pipeline:
  transforms:
    - type: ReadFromCsv
      config:
        path: "{{ input }}"

    - type: DensityStats
      input: ReadFromCsv
      config:
        sigma: 25
        columns: [x, y]
        key: kind
        error_handling:
          output: errors
    - type: WriteToJson
      name: WriteStats
      input: DensityStats
      config:
        path: "{{ output }}/stats.json"

    - type: Thin
      input: ReadFromCsv
      config:
        sigma: 25
        columns: [x, y]
        key: kind
        error_handling:
          output: errors
    - type: WriteToParquet
      input: Thin.kept
      config:
        path: "{{ output }}/kept.parquet"

    - type: MapToFields
      name: Reasons
      input: [DensityStats.errors, Thin.errors]
      config:
        fields:
          reason: msg
    - type: WriteToJson
      name: WriteReasons
      input: Reasons
      config:
        path: "{{ output }}/rejected.json"

providers:
  - type: python
    config: {}
    transforms:
      DensityStats: gk_beam.yaml.DensityStats
      DensitySketches: gk_beam.yaml.DensitySketches
      MergeSketches: gk_beam.yaml.MergeSketches
      Score: gk_beam.yaml.Score
      Thin: gk_beam.yaml.Thin
