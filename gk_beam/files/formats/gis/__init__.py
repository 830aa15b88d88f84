"""The map formats that GDAL reads, through pyogrio: GeoPackage, Shapefile, GPX and KML.

staging.py recognises a file and gives GDAL a checked, local copy of it. layers.py chooses one layer and reads its
features as Arrow batches. Read layers.py first.
"""
