"""Results as files that a GIS opens: cloud-optimised GeoTIFF, ENVI and NetCDF; and areas as CSV."""
