"""One format a module. Each describes its file as a `Product`, and reads no pixels to do so."""
