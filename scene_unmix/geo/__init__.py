"""Where pixels lie on the map, and the points and polygons laid over them."""
