"""Writes results as cloud-optimised GeoTIFF, ENVI and NetCDF, and tables and libraries as CSV."""
