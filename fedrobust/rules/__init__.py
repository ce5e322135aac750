"""How to write a rule or a step, the parts of the default, and the rules that take settings."""

from fedrobust.rules.balance import Balance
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
from fedrobust.rules.classical.steps import AdaptiveClip, Bucketing, Clip, NeighbourMixing
from fedrobust.rules.function import from_function
from fedrobust.rules.history import History
from fedrobust.rules.lengths import EvenLengths
from fedrobust.rules.mixing import Mixing, Transform
from fedrobust.rules.novelty import DropNovel
from fedrobust.rules.reference import FollowReference
from fedrobust.rules.registry import chain
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule
from fedrobust.rules.shift import LimitShift
from fedrobust.rules.spectral import Spectral
from fedrobust.rules.steps import Step
from fedrobust.rules.trust import Trust

__all__ = [
    "RLR",
    "AdaptiveClip",
    "AlignIns",
    "Balance",
    "Bucketing",
    "CenteredClipping",
    "Clip",
    "ClipNoise",
    "Decision",
    "DnC",
    "DropNovel",
    "EvenLengths",
    "Flame",
    "FollowReference",
    "FoolsGold",
    "History",
    "LimitShift",
    "Mixing",
    "MoNNA",
    "MultiKrum",
    "MultiMetrics",
    "NeighbourMixing",
    "Round",
    "Rule",
    "SignGuard",
    "Spectral",
    "Step",
    "Transform",
    "Trust",
    "chain",
    "from_function",
]
