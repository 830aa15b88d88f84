"""Writing results, scores and sketches to files."""
