"""Cover that is known by other means: checking a map against it, correcting the map, and stating areas."""
