"""The sketches as Beam CombineFns and PTransforms."""
