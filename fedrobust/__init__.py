"""Byzantine-robust aggregation for federated and streaming learning.

The public interface is `__all__` here and in `fedrobust.rules`. Everything else is internal.
"""

from fedrobust import rules
from fedrobust.geometry import Cloud
from fedrobust.rules.aggregate import aggregate
from fedrobust.rules.centrality import Centrality, centrality
from fedrobust.rules.estimators import heavy_tailed_mean, robust_mean
from fedrobust.rules.result import Result
from fedrobust.rules.reweigh import Reweighing, reweigh
from fedrobust.solvers import Solver
from fedrobust.streaming.aggregator import Aggregator, Receipt, RoundResult

__all__ = [
    "Aggregator",
    "Centrality",
    "Cloud",
    "Receipt",
    "Result",
    "Reweighing",
    "RoundResult",
    "Solver",
    "aggregate",
    "centrality",
    "heavy_tailed_mean",
    "reweigh",
    "robust_mean",
    "rules",
]
