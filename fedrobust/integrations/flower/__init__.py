"""Defences for Flower's strategies, in its message API and in its legacy one."""

from fedrobust.integrations import _needs

with _needs("flwr", "flower"):
    from fedrobust.integrations.flower._defend import defend, robust_average
    from fedrobust.integrations.flower._ready_made import LegacyRobustStrategy, RobustStrategy
    from fedrobust.integrations.flower._secure import SecureBuckets

__all__ = ["LegacyRobustStrategy", "RobustStrategy", "SecureBuckets", "defend", "robust_average"]
