"""The rules and steps that take settings. All others go by name."""

from fedrobust.rules.classical.iterative import CenteredClipping
from fedrobust.rules.classical.neighbours import MoNNA, MultiKrum
from fedrobust.rules.registry import chain
from fedrobust.rules.steps import Clip

__all__ = ["CenteredClipping", "Clip", "MoNNA", "MultiKrum", "chain"]
