"""Coordinate reference systems, in the ways that files spell them."""

import itertools
import sys

import pytest

from gk_beam.tables.values.crs import Crs

pyproj = pytest.importorskip("pyproj")


def spell(code):
    system = pyproj.CRS(f"EPSG:{code}")
    texts = [system.to_wkt(version) for version in ("WKT2_2019", "WKT1_GDAL", "WKT1_ESRI")]
    return [Crs.of(form) for form in (f"EPSG:{code}", system.to_json_dict(), *texts)]


@pytest.mark.parametrize("code", [3035, 6933, "32632+5773"])
def test_a_system_is_the_same_in_every_spelling_and_differs_from_its_neighbour(code):
    forms = spell(code)
    assert all(one.same_as(other) for one, other in itertools.combinations(forms, 2))
    assert all(Crs(form.identifier()).same_as(form) and Crs.of(form.to_projjson()).same_as(form) for form in forms)
    assert not any(form.same_as(Crs(other)) for form in forms for other in ("32633", "4326", "no such system"))


def test_codes_are_found_and_compared_without_pyproj(monkeypatch):
    forms = spell(3857)[:4] + [
        Crs(text)
        for text in (
            *("3857", "srid:3857", "SRID=3857", "epsg:900913", "ESRI:102100", "+init=epsg:3857"),
            *("urn:ogc:def:crs:EPSG::3857", "urn:ogc:def:crs:EPSG:6.18.3:3857", "urn:x-ogc:def:crs:EPSG:3857"),
            *("http://www.opengis.net/def/crs/EPSG/0/3857", "http://www.opengis.net/gml/srs/epsg.xml#3857"),
            "http://spatialreference.org/ref/epsg/3857/proj4/",
        )
    ]
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert {form.identifier() for form in forms} == {"EPSG:3857"}
    assert not any(form.same_as(Crs("32632")) for form in forms)
    assert Crs("OGC:CRS84").same_as(Crs("srid:4269"))
    assert Crs("urn:ogc:def:crs,crs:EPSG::27700,crs:EPSG::5701").identifier() == "EPSG:27700+5701"
    assert Crs("EPSG:4326+5773").in_degrees()
    assert Crs("srid:3857").to_projjson() == "srid:3857"


def test_systems_that_share_a_name_differ():
    one, other = (Crs(pyproj.CRS(f"+proj=tmerc +lon_0={lon} +datum=WGS84").to_wkt("WKT1_GDAL")) for lon in (10, 11))
    assert str(one) == str(other) == "unknown"
    assert not one.same_as(other)


def test_heights_are_compared_only_if_both_systems_have_them():
    for form in spell("32632+5773")[:3]:
        assert form.same_as(Crs("32632"))
        assert not form.same_as(Crs("EPSG:32632+6360"))
