"""Lets Dataflow's --setup_file ship the package. The metadata is in pyproject.toml."""

import setuptools

setuptools.setup()
