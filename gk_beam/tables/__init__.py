"""The one path from Arrow columns to points and rejected rows, whatever they came from. No Beam, and no files."""
