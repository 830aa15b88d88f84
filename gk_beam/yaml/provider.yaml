# gk_beam's transforms for Beam YAML. Include this file under `providers`, or copy it there.
- type: python
  config: {}
  transforms:
    DensityStats: gk_beam.yaml.DensityStats
    DensitySketches: gk_beam.yaml.DensitySketches
    MergeSketches: gk_beam.yaml.MergeSketches
    Score: gk_beam.yaml.Score
    Thin: gk_beam.yaml.Thin
