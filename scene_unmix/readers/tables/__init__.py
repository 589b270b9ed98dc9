"""Tables as cells and numbers, however a spreadsheet or a GIS saved them."""
