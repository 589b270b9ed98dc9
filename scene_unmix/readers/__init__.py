"""Scenes, series, libraries and tables. Each kind comes back as one labelled array, from any format."""
