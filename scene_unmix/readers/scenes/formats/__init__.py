"""The formats of scenes. Each reader describes its file as a `Product`, and reads no pixels to do so."""
