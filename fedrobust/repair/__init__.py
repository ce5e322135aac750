"""Removing backdoors from a trained model, with a few clean samples. docs/backdoors.md says how."""

from fedrobust.repair.distilling import LEARNING_RATE, STEPS, repair
from fedrobust.repair.student import Student

__all__ = ["LEARNING_RATE", "STEPS", "Student", "repair"]
