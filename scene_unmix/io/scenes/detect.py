"""Which reader a path needs. Readers are imported only when their format turns up."""

from scene_unmix.errors import InputError, MissingFileError, UnmixError
from scene_unmix.io.paths import Location
from scene_unmix.io.scenes.product import Product, Request
from scene_unmix.io.window import unreadable


def open_file(file: Location, request: Request) -> Product:
    try:
        return _dispatch(file, request)
    except (UnmixError, MemoryError):
        raise
    except Exception as error:
        raise unreadable(file, error) from error


def _dispatch(file: Location, request: Request) -> Product:
    from scene_unmix.io.scenes import zarr_store

    if zarr_store.is_zarr(file):
        return zarr_store.open_zarr(file, request)
    if not file.is_file():
        raise MissingFileError(f"{file} does not exist")
    raise InputError(f"{file} is in no scene format that is known")
