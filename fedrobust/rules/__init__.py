"""How to write a rule, and the rules and steps that take settings. All others go by name."""

from fedrobust.rules.baselines.alignins import AlignIns
from fedrobust.rules.baselines.clip_noise import ClipNoise
from fedrobust.rules.baselines.dnc import DnC
from fedrobust.rules.baselines.flame import Flame
from fedrobust.rules.baselines.foolsgold import FoolsGold
from fedrobust.rules.baselines.multi_metrics import MultiMetrics
from fedrobust.rules.baselines.rlr import RLR
from fedrobust.rules.baselines.signguard import SignGuard
from fedrobust.rules.classical.iterative import CenteredClipping
from fedrobust.rules.classical.neighbours import MoNNA, MultiKrum
from fedrobust.rules.function import from_function
from fedrobust.rules.registry import chain
from fedrobust.rules.rule import Decision, Round, Rule
from fedrobust.rules.steps import Clip

__all__ = [
    "RLR",
    "AlignIns",
    "CenteredClipping",
    "Clip",
    "ClipNoise",
    "Decision",
    "DnC",
    "Flame",
    "FoolsGold",
    "MoNNA",
    "MultiKrum",
    "MultiMetrics",
    "Round",
    "Rule",
    "SignGuard",
    "chain",
    "from_function",
]
