"""Files and messages in, results out."""
