"""The typed view's answers for a plain Dataset."""

from scene_unmix.result import cover, edits
from scene_unmix.result.source import view_of_maps


def cover_of(dataset):
    return cover.cover_of(view_of_maps(dataset))


def restated(dataset):
    return edits.restated(view_of_maps(dataset)).dataset
