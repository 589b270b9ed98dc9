"""A tile's state as one float32 array (y, plane, x), and the difference operator that its links weight."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

Array = Any  # a NumPy or CuPy array

# A state that is iterated on is padded with zero columns to a multiple of this, and has at least one.
WIDTH_MULTIPLE = 16


@dataclass(frozen=True)
class Planes:
    """Where each variable lies along the plane axis. Compiled kernels rely on this order."""

    members: int  # spectra in the working set
    channels: int  # rows of the regularizer's matrix K

    VALID = 0  # 1 where the pixel has data, else 0
    LINK_DOWN = 1  # weight of the difference to the pixel below; 0 at the edge and next to no data
    LINK_ACROSS = 2  # the same for the pixel to the right
    FIRST = 3

    def _block(self, member_blocks: int, channel_blocks: int, size: int) -> slice:
        start = self.FIRST + member_blocks * self.members + channel_blocks * self.channels
        return slice(start, start + size)

    @property
    def abundance(self) -> slice:
        return self._block(0, 0, self.members)

    @property
    def pull(self) -> slice:
        """E'N from the last cube pass: the data term's descent direction."""
        return self._block(1, 0, self.members)

    @property
    def sign_dual(self) -> slice:
        return self._block(2, 0, self.members)

    @property
    def map_duals(self) -> tuple[slice, slice]:
        """Those of the differences down, and across."""
        return self._block(3, 0, self.members), self._block(4, 0, self.members)

    @property
    def image_duals(self) -> tuple[slice, slice]:
        return self._block(5, 0, self.channels), self._block(5, 1, self.channels)

    @property
    def count(self) -> int:
        return self.image_duals[1].stop


def padded_width(width: int) -> int:
    return (width // WIDTH_MULTIPLE + 1) * WIDTH_MULTIPLE


def differences(xp: ModuleType, state: Array, field: Array) -> tuple[Array, Array]:
    """Forward differences of a (y, channel, x) field, down and across."""
    down, across = xp.empty_like(field), xp.empty_like(field)
    down[-1] = across[..., -1] = 0
    down[:-1], across[..., :-1] = field[1:], field[..., 1:]
    down[:-1] -= field[:-1]
    across[..., :-1] -= field[..., :-1]
    down *= state[:, Planes.LINK_DOWN, None]
    across *= state[:, Planes.LINK_ACROSS, None]
    return down, across


def differences_adjoint(state: Array, down: Array, across: Array) -> Array:
    down = down * state[:, Planes.LINK_DOWN, None]
    across = across * state[:, Planes.LINK_ACROSS, None]
    field = -down - across
    field[1:] += down[:-1]
    field[..., 1:] += across[..., :-1]
    return field
