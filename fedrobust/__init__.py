"""Byzantine-robust aggregation for federated and streaming learning.

The public interface is `__all__` here, in `rules`, `testing`, `distributed` and `lab`, and in each
module of `integrations`. Everything else is internal.
"""

from fedrobust import rules, testing
from fedrobust.checks import QuorumError
from fedrobust.clients.alignment import LabelAlignment, align_labels, prior_offsets
from fedrobust.estimators.centrality import Centrality, centrality
from fedrobust.estimators.means import heavy_tailed_mean, robust_mean
from fedrobust.estimators.reweigh import Reweighing, reweigh
from fedrobust.geometry import Cloud
from fedrobust.geometry.kernel import kernel_status
from fedrobust.rounds.aggregate import aggregate, as_function
from fedrobust.rounds.result import Result, RoundResult
from fedrobust.rounds.verdicts import Verdict
from fedrobust.solvers import Solver
from fedrobust.streaming.aggregator import Aggregator
from fedrobust.streaming.archive import CheckpointError
from fedrobust.streaming.modes import Buffered, Synchronous
from fedrobust.streaming.open_round import Receipt
from fedrobust.streaming.secure import BucketPlan
from fedrobust.streaming.tiers import EdgeReport, Tiers
from fedrobust.streaming.window import SlidingMean

__version__ = "0.4.0"

__all__ = [
    "Aggregator",
    "BucketPlan",
    "Buffered",
    "Centrality",
    "CheckpointError",
    "Cloud",
    "EdgeReport",
    "LabelAlignment",
    "QuorumError",
    "Receipt",
    "Result",
    "Reweighing",
    "RoundResult",
    "SlidingMean",
    "Solver",
    "Synchronous",
    "Tiers",
    "Verdict",
    "aggregate",
    "align_labels",
    "as_function",
    "centrality",
    "heavy_tailed_mean",
    "kernel_status",
    "prior_offsets",
    "reweigh",
    "robust_mean",
    "rules",
    "testing",
]
