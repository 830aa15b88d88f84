import gc
import os
import sys
import uuid

import numpy as np
import pytest

from gk_beam.sketches.sampling import randomness

# Before any Google client exists: no test may ask the metadata server whether it runs on Google Cloud.
os.environ["NO_GCE_CHECK"] = "true"


@pytest.fixture(scope="session", autouse=True)
def quick_pipelines():
    """Beam spends a third of a tiny pipeline on reading the same methods' signatures again and again."""
    gc.freeze()
    if core := sys.modules.get("apache_beam.transforms.core"):
        read, known = core.get_function_args_defaults, {}

        def remembered(method):
            if not hasattr(method, "__func__"):
                return read(method)
            if method.__func__ not in known:
                known[method.__func__] = read(method)
            return tuple(map(list, known[method.__func__]))

        core.get_function_args_defaults = remembered


@pytest.fixture(autouse=True)
def repeatable_sampling(request, monkeypatch):
    """Sampling draws from the operating system. Tests get a seeded stream instead, unless they ask for the real one."""
    if "real_entropy" not in request.fixturenames:
        seeds = np.random.SeedSequence(0)
        monkeypatch.setattr(randomness, "fresh_generator", lambda: np.random.default_rng(seeds.spawn(1)[0]))
        # A job's seed depends on its files' paths, which here are temporary.
        monkeypatch.setattr(
            "gk_beam.jobs.batch.derive_seed", lambda seed, _, *paths: randomness.derive_seed(seed, len(paths))
        )


@pytest.fixture(autouse=True)
def state_folder(tmp_path_factory, monkeypatch):
    """A stream keeps files of its own, which must neither reach the user's home nor pass from test to test."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state" / uuid.uuid4().hex))


@pytest.fixture
def real_entropy():
    """A test that takes this must fail by chance less than once in 10,000 runs."""


@pytest.fixture
def rng():
    return np.random.default_rng(1)
