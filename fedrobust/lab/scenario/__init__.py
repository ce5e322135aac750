"""Scenario files, and the settings of the runs that they describe."""

from fedrobust.lab.scenario.source import plan as plan
