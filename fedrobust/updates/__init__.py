"""Model structures to flat rows and back, and the screening of what clients send."""

from fedrobust.updates.batch import Batch, as_updates, require_some, screen_batch
from fedrobust.updates.layout import Layout, screen_count
from fedrobust.updates.tree import BadUpdate, NotFinite

__all__ = [
    "BadUpdate",
    "Batch",
    "Layout",
    "NotFinite",
    "as_updates",
    "require_some",
    "screen_batch",
    "screen_count",
]
