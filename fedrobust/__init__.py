"""Byzantine-robust aggregation for federated and streaming learning.

The public interface is `__all__` here, in `rules`, `distributed` and `lab`, and in each module of
`integrations`. Everything else is internal.
"""

from fedrobust import rules
from fedrobust.geometry import Cloud
from fedrobust.rules.aggregate import aggregate, as_function
from fedrobust.rules.centrality import Centrality, centrality
from fedrobust.rules.estimators import heavy_tailed_mean, robust_mean
from fedrobust.rules.result import Result
from fedrobust.rules.reweigh import Reweighing, reweigh
from fedrobust.solvers import Solver
from fedrobust.streaming.aggregator import Aggregator
from fedrobust.streaming.archive import CheckpointError
from fedrobust.streaming.modes import Buffered, Synchronous
from fedrobust.streaming.tally import QuorumError, Receipt, RoundResult
from fedrobust.streaming.tiers import EdgeReport, Tiers
from fedrobust.streaming.window import SlidingMean

__all__ = [
    "Aggregator",
    "Buffered",
    "Centrality",
    "CheckpointError",
    "Cloud",
    "EdgeReport",
    "QuorumError",
    "Receipt",
    "Result",
    "Reweighing",
    "RoundResult",
    "SlidingMean",
    "Solver",
    "Synchronous",
    "Tiers",
    "aggregate",
    "as_function",
    "centrality",
    "heavy_tailed_mean",
    "reweigh",
    "robust_mean",
    "rules",
]
