"""One tile's share of a round, on the box that holds its data. Only `iterate` changes its arguments."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scene_unmix.core.windows import shared_pixels, size_of, window_at, within
from scene_unmix.solver.engines.base import LARGEST, Engine, Fit, Step, TileCube
from scene_unmix.solver.planes import Array, Planes, differences, padded_width
from scene_unmix.solver.problem import HALO, Problem

_PROBED_BANDS = 8
_AT_ONCE = 4096  # glaring pixels
_OPENING_DAMPING = 0.01
_ROUNDING = 1e-4  # keeps float32 rounding out of the directions that the spectra do not settle
WORTH_CROPPING = 0.8  # of the tile's pixels; a larger box saves less than copying its state costs


@dataclass(frozen=True)
class Sums:
    """Sums over a region after a cube pass, in float64 on the host."""

    changes: np.ndarray  # (A or Z1, member): squared change over the round
    squares: float  # |N|^2
    excess: float  # |S|_1
    voxels: float
    row_squares: np.ndarray  # (member): |A_k|^2
    column_pixels: np.ndarray  # (x)
    columns: np.ndarray  # (x, band): N; without stripes it has no bands
    band_inliers: np.ndarray  # (band)

    @property
    def outliers(self) -> float:
        return float(self.voxels - self.band_inliers.sum())

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes + self.column_pixels.nbytes


@dataclass(frozen=True)
class Controls:
    """What the rest of the scene tells one column of tiles before a round."""

    step: Step
    offset: np.ndarray  # (member, x) over the tile and its halo: the new stripes' force
    stripe: np.ndarray | None  # (x, band) over the tile
    threshold: float
    relink: bool  # whether to set the links between pixels anew
    weigh_edges: bool  # and whether to loosen them across edges

    @property
    def nbytes(self) -> int:
        return self.offset.nbytes + (0 if self.stripe is None else self.stripe.nbytes)


class StatePiece(NamedTuple):
    """Part of a state, and where its first pixel goes in a tile's haloed frame."""

    top: int
    left: int
    state: Array


Pieces = Iterable[StatePiece]


class Frame(NamedTuple):
    """The size of a tile with its halo, and where the tile lies within that."""

    shape: tuple[int, int]
    rows: slice
    cols: slice


class Box(NamedTuple):
    """The window of a tile that holds its data. An empty tile keeps one pixel, to need no other code."""

    shape: tuple[int, int]  # of the tile
    rows: slice
    cols: slice

    @classmethod
    def of(cls, block: np.ndarray) -> Box:
        """`block` is (y, x, band), with NaN for no data."""
        height, width, bands = block.shape
        present = ~np.isnan(block[..., bands // 2])
        for y in np.flatnonzero(~present.all(axis=1)):
            present[y] = ~np.isnan(block[y]).all(axis=1)
        present[0, 0] |= not present.any()
        down, across = np.flatnonzero(present.any(1)), np.flatnonzero(present.any(0))
        rows, cols = (slice(int(at[0]), int(at[-1]) + 1) for at in (down, across))
        if present[rows, cols].size > WORTH_CROPPING * present.size:
            rows, cols = window_at((0, 0), (height, width))
        return cls((height, width), rows, cols)

    @property
    def is_whole(self) -> bool:
        return (self.rows, self.cols) == window_at((0, 0), self.shape)

    def narrowed(self, frame: Frame, pieces: Pieces, controls: Controls) -> tuple[Frame, Pieces, Controls]:
        """The box with its own halo, in place of the tile with its."""
        corner = frame.rows.start + self.rows.start, frame.cols.start + self.cols.start
        own = window_at(corner, size_of((self.rows, self.cols)))
        haloed = _haloed(own[0], frame.shape[0]), _haloed(own[1], frame.shape[1])
        cut = []
        for top, left, state in pieces:
            if shared_pixels(place := window_at((top, left), state.shape[::2]), haloed):
                (rows, cols), (down, across) = within(haloed, place), within(place, haloed)
                cut.append(StatePiece(down.start, across.start, state[rows, :, cols]))
        controls = replace(self.own(controls), offset=controls.offset[:, haloed[1]])
        return Frame(size_of(haloed), *within(own, haloed)), cut, controls

    def own(self, controls: Controls) -> Controls:
        return controls if controls.stripe is None else replace(controls, stripe=controls.stripe[self.cols])

    def widened(self, engine: Engine, state: Array, sums: Sums) -> tuple[Array, Sums]:
        """The tile's state and sums, from those of the box."""
        if self.is_whole:
            return state, sums
        whole = engine.xp.zeros((self.shape[0], state.shape[1], self.shape[1]), dtype=np.float32)
        whole[self.rows, :, self.cols] = state
        beside = self.cols.start, self.shape[1] - self.cols.stop
        columns = np.pad(sums.columns, (beside, (0, 0)))
        return whole, replace(sums, column_pixels=np.pad(sums.column_pixels, beside), columns=columns)


def open_tile(engine: Engine, problem: Problem, cube: TileCube, controls: Controls) -> tuple[Array, Sums]:
    """The state before the first round: a damped least-squares fit of each pixel."""
    xp, at, step = engine.xp, problem.planes, controls.step
    rows, cols = cube.counts.shape
    state = xp.zeros((rows, at.count, cols), dtype=np.float32)
    state[:, Planes.VALID] = cube.counts > 0
    sums = _measure(engine, problem, cube, state, _watched(state, at), controls)
    damping = _OPENING_DAMPING * step.sign_step / step.data_weight + _ROUNDING * np.diag(problem.gram)
    damped = np.linalg.inv(problem.gram + np.diag(damping))
    start = engine.mix(damped, state[:, at.pull])
    state[:, at.abundance] = start
    state[:, at.pull] -= engine.mix(problem.gram, start)
    return state, sums


def advance_tile(
    engine: Engine, problem: Problem, cube: TileCube, frame: Frame, pieces: Pieces, controls: Controls
) -> tuple[Array, Sums]:
    """One round: iterate on the tile and its halo, then compare the tile with its cube."""
    at = problem.planes
    framed = assemble(engine, at, frame, pieces)
    state = framed[frame.rows, :, frame.cols]
    before = _watched(state, at).copy()
    iterate(engine, problem, framed, controls)
    return state, _measure(engine, problem, cube, state, before, controls)


def assemble(engine: Engine, at: Planes, frame: Frame, pieces: Pieces) -> Array:
    """A padded state for the frame, from the tile's own state and its neighbours' rims."""
    rows, cols = frame.shape
    framed = engine.xp.empty((rows, at.count, padded_width(cols)), dtype=np.float32)
    for top, left, piece in pieces:
        framed[top : top + piece.shape[0], :, left : left + piece.shape[2]] = engine.to_device(piece)
    framed[:, :, cols:] = 0
    framed[-1, Planes.LINK_DOWN] = 0
    framed[:, Planes.LINK_ACROSS, cols - 1] = 0
    return framed


def iterate(engine: Engine, problem: Problem, framed: Array, controls: Controls) -> None:
    """Run a round's iterations on a padded state, in place."""
    if controls.relink:
        _relink(engine, problem, framed, weigh=controls.weigh_edges)
    if weight := problem.sum_prior.weight:
        # One rounding for all spectra: a stiff prior rounded for each would push similar ones apart.
        short = problem.sum_prior.usual - framed[:, problem.planes.abundance].sum(axis=1, keepdims=True)
        framed[:, problem.planes.pull] += weight * (short + sum_allowance(engine, problem, framed))
    offset = np.zeros((problem.planes.members, framed.shape[2]), np.float32)
    offset[:, : controls.offset.shape[1]] = controls.offset
    engine.iterate(framed, controls.step, offset)


def add_down(parts: Sequence[Sums]) -> Sums:
    """Combine regions that lie one above another, top first."""
    columns = sum((part.columns for part in parts[1:]), parts[0].columns.astype(np.float64))
    return _combine(parts, np.sum([part.column_pixels for part in parts], axis=0), columns)


def join_across(parts: Sequence[Sums]) -> Sums:
    """Combine regions that lie side by side, left first."""
    pixels = np.concatenate([part.column_pixels for part in parts])
    return _combine(parts, pixels, np.concatenate([part.columns for part in parts], dtype=np.float64))


def probed(bands: np.ndarray) -> np.ndarray:
    """The few of `bands` by whose mean a pixel's brightness is judged."""
    return bands[:: -(-len(bands) // _PROBED_BANDS)]


def with_glare(problem: Problem, cube: TileCube, block: np.ndarray) -> TileCube:
    """`cube`, which was loaded from `block` (y, x, band), with a mark on pixels as bright as cloud.

    They are solved like the rest, but have no say in the stripes, nor in when the rounds stop.
    """
    if problem.glare_level is None:
        return cube
    bands, limit = probed(problem.bands), (LARGEST / probed(problem.band_weight)).astype(np.float32)
    glaring = np.empty(block.shape[:2], bool)
    for y, row in enumerate(block):  # A row's temporaries stay in the cache.
        values = row.T[bands]
        brightness = np.where(np.abs(values) < limit[:, None], values, 0).sum(axis=0)
        glaring[y] = brightness > len(bands) * problem.glare_level
    return replace(cube, glaring=glaring) if glaring.any() else cube


def own_totals(engine: Engine, problem: Problem, state: Array) -> Array:
    """Each pixel's total abundance (y, 1, x) if only its own bands had a say."""
    at, response = problem.planes, problem.total_response
    mixing = np.concatenate([1 - response * problem.row_ridge, response])[None]
    return engine.mix(mixing, state[:, at.abundance.start : at.pull.stop])


def sum_allowance(engine: Engine, problem: Problem, state: Array) -> Array:
    """How far from the usual total each pixel's own target lies, as (y, 1, x). Nearly always 0."""
    prior = problem.sum_prior
    gap = own_totals(engine, problem, state) - prior.usual
    return gap - engine.xp.clip(gap, -prior.reach, prior.reach)


def fit_of(problem: Problem, cube: TileCube, controls: Controls) -> Fit:
    stripe = controls.stripe
    if stripe is None:
        stripe = np.zeros((cube.counts.shape[1], len(problem.bands)), np.float32)
    return Fit(problem.weighted, stripe, controls.threshold)


def _combine(parts: Sequence[Sums], column_pixels: np.ndarray, columns: np.ndarray) -> Sums:
    names = "changes", "squares", "excess", "voxels", "row_squares", "band_inliers"
    totals: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in names}
    return Sums(**totals, column_pixels=column_pixels, columns=columns)


def _glare_columns(engine: Engine, cube: TileCube, abundance: Array, fit: Fit) -> np.ndarray:
    """The glaring pixels' share (x, band) of the sums of the clipped residual down each column."""
    assert cube.glaring is not None
    sums, (rows, cols) = np.zeros(fit.stripe.shape), np.nonzero(cube.glaring)
    pixels = engine.pixels(cube)[..., : fit.stripe.shape[1]]
    for start in range(0, len(rows), _AT_ONCE):
        across = cols[start : start + _AT_ONCE]
        y, x = engine.to_device(rows[start : start + _AT_ONCE]), engine.to_device(across)
        fitted = engine.to_host(abundance[y, :, x]) @ fit.spectra
        residual = engine.to_host(pixels[y, x]) - fit.stripe[across] - fitted
        np.add.at(sums, across, np.nan_to_num(np.clip(residual, -fit.threshold, fit.threshold)))
    return sums


def _relink(engine: Engine, problem: Problem, framed: Array, weigh: bool) -> None:
    """Link neighbours that both have data, and loosen the links across edges."""
    xp, valid = engine.xp, framed[:, Planes.VALID]
    framed[:-1, Planes.LINK_DOWN] = valid[:-1] * valid[1:]
    framed[:, Planes.LINK_ACROSS, :-1] = valid[:, :-1] * valid[:, 1:]
    if weigh:
        metric = problem.span @ problem.weighted.T / problem.edge_scale
        steps = differences(xp, framed, engine.mix(metric, framed[:, problem.planes.abundance]))
        for plane, step in zip((Planes.LINK_DOWN, Planes.LINK_ACROSS), steps, strict=True):
            framed[:, plane] /= 1 + (step * step).sum(axis=1) ** 2


def _measure(
    engine: Engine, problem: Problem, cube: TileCube, state: Array, before: Array, controls: Controls
) -> Sums:
    """Run the cube pass, which renews the state's pull, and bring its sums to the host."""
    xp, at = engine.xp, problem.planes
    abundance = state[:, at.abundance]
    fit, column_pixels = fit_of(problem, cube, controls), cube.column_pixels
    passed = engine.cube_pass(cube, abundance, state[:, at.pull], fit)
    moved, counted = _watched(state, at) - before, abundance
    if cube.glaring is not None:
        ordinary = engine.to_device((~cube.glaring).astype(np.float32))[:, None]
        moved *= ordinary[:, None]
        counted, column_pixels = abundance * ordinary, column_pixels - cube.glaring.sum(axis=0)
    by_row = xp.einsum("yvkx,yvkx->yvk", moved, moved), xp.einsum("ykx,ykx->yk", counted, counted)
    parts = passed.squares, passed.excess, passed.inliers, *by_row
    packed = xp.concatenate([part.sum(axis=0, dtype=np.float64).reshape(-1) for part in parts])
    columns = passed.clipped[:, : len(problem.bands) * problem.striped].copy()

    # The only transfers from a device, after all of the round's work has been queued.
    (squares, excess), inliers, rows = np.split(engine.to_host(packed), [2, 2 + len(problem.bands)])
    rows = rows.reshape(3, at.members)
    columns = engine.to_host(columns)
    if cube.glaring is not None and problem.striped:
        columns = columns - _glare_columns(engine, cube, abundance, fit)
    return Sums(
        changes=rows[:2],
        squares=float(squares),
        excess=float(excess),
        voxels=cube.voxels,
        row_squares=rows[2],
        column_pixels=column_pixels,
        columns=columns,
        band_inliers=inliers,
    )


def _watched(state: Array, at: Planes) -> Array:
    """A view (y, A or Z1, member, x) of the variables whose changes steer the solve."""
    return state[:, at.abundance.start : at.sign_dual.stop].reshape(len(state), 3, at.members, -1)[:, ::2]


def _haloed(span: slice, size: int) -> slice:
    return slice(max(span.start - HALO, 0), min(span.stop + HALO, size))
