"""Every option is a named, typed parameter with an `Args` entry, so that an editor can show it."""

import inspect
import re

import apache_beam as beam
import pytest

import gk_beam as gk
import gk_beam.testing
import gk_beam.yaml


def public_callables():
    for module in (gk, gk_beam.testing, gk_beam.yaml):
        for thing in (getattr(module, name) for name in module.__all__):
            yield from (thing.Globally, thing.PerKey) if hasattr(thing, "PerKey") else [thing]


EVERYTHING = pytest.mark.parametrize("thing", list(public_callables()), ids=lambda thing: thing.__qualname__)


@EVERYTHING
def test_every_option_is_named_typed_and_described(thing):
    for name, parameter in inspect.signature(thing).parameters.items():
        assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if not name.startswith("_"):
            assert parameter.annotation is not parameter.empty, name
            assert re.search(rf"^ +{name}: ", thing.__doc__, re.MULTILINE), name


@EVERYTHING
def test_a_mistyped_option_names_the_public_class(thing):
    with pytest.raises(TypeError, match=rf"^{re.escape(thing.__qualname__)}\b.*'epsilom'"):
        thing(epsilom=0.1)


@EVERYTHING
def test_the_sketch_options_have_one_default_everywhere(thing):
    ours = inspect.signature(thing).parameters if thing not in (gk.Report, gk.ToRows) else {}
    for name in ("epsilon", "delta", "seed", "moments", "normalize", "scale", "sampling_seed"):
        assert name not in ours or ours[name].default == inspect.signature(gk.DensitySketch).parameters[name].default


@pytest.mark.parametrize("geo", ["false", ("lat", "lon")])
def test_for_bare_points_geo_is_only_true_or_false(geo):
    for make in (gk.DensitySketch, gk.DensityStatsFn, gk.DensityStats.PerKey, gk.MultiPassStats.Globally):
        with pytest.raises(ValueError, match="geo must be True or False"):
            make(1.0, geo=geo)


def test_outputs_have_their_types():
    keyed = beam.Pipeline("FnApiRunner") | beam.Create([("a", 1.0)])
    pair, sketches = beam.typehints.Tuple, keyed | gk.DensitySketches.PerKey(1.0)
    assert sketches.element_type == pair[str, gk.DensitySketch]
    assert (sketches | gk.MergeSketches.PerKey()).element_type == pair[str, gk.DensitySketch]
    assert (keyed | gk.MultiPassStats.PerKey(1.0)).element_type == pair[str, gk.Report]
    assert (keyed | gk.Compare.Globally(1.0)).element_type is gk.Comparison
    assert (keyed | beam.Values() | gk.MultiPassStats.Globally(1.0)).element_type is gk.Report
