"""Byzantine-robust aggregation for federated and streaming learning.

The names in `__all__` are the public interface. Every submodule is internal.
"""

from fedrobust.geometry import Cloud
from fedrobust.rules.aggregate import aggregate
from fedrobust.rules.result import Result
from fedrobust.rules.reweigh import Reweighing, reweigh
from fedrobust.solvers import Solver
from fedrobust.streaming.aggregator import Aggregator, Receipt, RoundResult

__all__ = [
    "Aggregator",
    "Cloud",
    "Receipt",
    "Result",
    "Reweighing",
    "RoundResult",
    "Solver",
    "aggregate",
    "reweigh",
]
