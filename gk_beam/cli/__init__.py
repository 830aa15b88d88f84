"""The gk-beam command: it reads flags, runs a job and shows the results."""
