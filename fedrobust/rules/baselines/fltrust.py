"""FLTrust."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.rules.round import Round, cosines
from fedrobust.rules.rule import Decision, Rule


@dataclass(frozen=True)
class FLTrust(Rule):
    """Weigh by the positive cosine with the reference, at its length (Cao et al., 2021).

    If no update has a positive cosine, the aggregate is 0.
    """

    takes_reference = True
    _needs_reference = True

    def combine(self, round: Round, state: Any) -> Decision:
        reference = round.reference
        if reference is None:
            raise ValueError("fltrust needs the server's own update; pass a finite reference=")
        trust = cosines(np.vstack([round.updates, reference]))[-1, :-1].clip(min=0)
        if not trust.any():
            return Decision(value=np.zeros_like(reference))
        used = round.updates[trust > 0]
        scaled = used / np.abs(used).max(axis=1, keepdims=True)  # Their squares may not fit.
        directions = scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
        length = np.linalg.norm(reference.astype(float))
        return Decision(trust, value=length * (trust[trust > 0] / trust.sum()) @ directions)
