"""The ranks of a table, as each rotation of a copula sees them."""

from typing import NamedTuple

import numpy as np

from lpjax._base.nest_text import columns_as_text

# A row with k values on the costly side takes 2^k times as long.
_MOST_COST = 200


class View(NamedTuple):
    """Rows without a gap, with the columns in `flip` turned round."""

    u: np.ndarray
    codes: np.ndarray
    flip: tuple[int, ...] = ()

    def flipped(self, flip: tuple[int, ...]) -> "View":
        turned = np.isin(np.arange(self.u.shape[1]), sorted(set(flip) ^ set(self.flip)))
        return View(
            np.where(turned, 1 - self.u, self.u), np.where(turned, -self.codes, self.codes), flip
        )

    @property
    def is_affordable(self) -> bool:
        return bool(np.mean(2.0 ** np.minimum(np.sum(self.codes > 0, axis=1), 99)) <= _MOST_COST)


def flip_as_text(flip: tuple[int, ...], dim: int) -> str:
    return "all" if len(flip) == dim else columns_as_text(list(flip))


def rotations(plain: View, opposed: tuple[int, ...]) -> list[View]:
    """The plain view, and both of those in which the `opposed` columns move with the rest."""
    rest = tuple(column for column in range(plain.u.shape[1]) if column not in opposed)
    return [plain.flipped(flip) for flip in dict.fromkeys([(), opposed, rest])]
