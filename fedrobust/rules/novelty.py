"""Far-out updates that point where no near update does. docs/weighing.md says why they go.

An honest client with rare classes lies far out along directions that others share in part. A
backdoor needs a direction of its own. So what counts is an offset's *novel* part: what is left of
it once the nearest n - f offsets have explained all that they can.
"""

import math

import numpy as np

from fedrobust.geometry import Array

# These were chosen by audits. Lengths are in radii, and a radius holds n - f of the offsets.
_RIDGE = 0.05  # A direction in which the near offsets have less squared length explains little.
_LIFT = 1e4  # a squared length, far beyond any offset's
_LONG = 0.8  # A novel part this long is suspect,
_MOSTLY = 0.68  # if it is this share of the offset's length,
_UNUSUAL = 1.25  # and this many times as long as any near offset's.
_ALONE = 2.0  # An honest client's is seldom this long, so such a suspect goes even by itself.
_SHARED = 0.5  # One this long is enough in a group,
_ALIKE = 0.7  # whose novel parts have this cosine,
_GROUP = 0.75  # and which takes up this share of the budget.


def is_novel(products: Array, attackers: int) -> Array:
    """Mark the offsets to shut out, given their inner products. There are `attackers` at most."""
    squares = products.diagonal()
    order = np.argsort(squares)
    near = order[:-attackers]
    far = order[-attackers:]
    # A far update draws the centre towards it, which gives every near offset a part along it. So
    # only mixtures of the near ones may explain: a long common coordinate sees to that.
    lifted = products + _LIFT
    inverse = np.linalg.inv(lifted[near][:, near] + _RIDGE * np.eye(len(near)))
    across = lifted[far][:, near]
    novel = lifted[far][:, far] - across @ inverse @ across.T
    lengths = np.sqrt(np.maximum(novel.diagonal(), 0))
    # Each near offset's novel part, beside the other near ones.
    usual = math.sqrt(max(1 / inverse.diagonal().min() - _RIDGE, 0))

    is_suspect = lengths > max(_LONG, _UNUSUAL * usual)
    is_suspect &= lengths > _MOSTLY * np.sqrt(squares[far])
    group_sizes = np.count_nonzero(novel > _ALIKE * np.outer(lengths, lengths), axis=1)
    crowd = max(_GROUP * attackers, 2)
    # One or two suspects, each on a way of its own, are usual among honest clients.
    has_company = (group_sizes > 1) | (np.count_nonzero(is_suspect) > crowd)
    marked = np.zeros(len(products), bool)
    marked[far] = is_suspect & (has_company | (lengths > _ALONE))
    marked[far] |= (lengths > _SHARED) & (group_sizes >= crowd)
    return marked
