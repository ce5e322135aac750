"""Scenarios that run in this process, without Ray."""

from fedrobust.lab.scenario import plan
from fedrobust.lab.training.simulation import InProcess, simulate

SMALL = {"clients": 12, "byzantine": 2, "rounds": 20, "learning_rate": 1.0, "evaluate_every": 100}


def outcome(**scenario):
    [settings] = plan(SMALL | scenario)
    [found] = simulate([("run", settings)], InProcess())
    assert found.failure is None
    return found


def last(**scenario):
    return outcome(**scenario).records[-1]
