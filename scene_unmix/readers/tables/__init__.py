"""Rows of text or cells as spectra, however a spreadsheet or a GIS laid them out."""
