"""How many attackers a round's sample of clients holds, and the budget that covers them."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from fedrobust.solvers.caps import largest_minority

_ACCEPTED_CHANCE = 0.01


@dataclass(frozen=True)
class Sampling:
    """`size` clients drawn without replacement. If stratified, attackers get just their share."""

    clients: int
    attackers: int
    size: int
    is_stratified: bool

    @property
    def share(self) -> int:
        return round(self.size * self.attackers / self.clients)

    def draw_attackers(self, rng: np.random.Generator) -> int:
        if self.is_stratified:
            return self.share
        return int(rng.hypergeometric(self.attackers, self.clients - self.attackers, self.size))

    def chance_above(self, budget: int) -> float:
        """Return the chance that one round's sample holds more attackers than that."""
        if self.is_stratified:
            return float(self.share > budget)
        from scipy.stats import hypergeom  # Slow to import.

        return float(hypergeom.sf(budget, self.clients, self.attackers, self.size))

    def budget(self) -> int:
        """Return the least budget that at most 1% of rounds exceed, or else the most there is."""
        most = largest_minority(self.size)
        return bisect_left(
            range(most), True, key=lambda f: self.chance_above(f) <= _ACCEPTED_CHANCE
        )
