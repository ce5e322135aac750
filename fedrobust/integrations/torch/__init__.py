"""Robust replacements for the averages of distributed training in PyTorch."""

from fedrobust.integrations import _needs

with _needs("torch", "torch"):
    from fedrobust.integrations.torch._all_reduce import RobustAllReduce
    from fedrobust.integrations.torch._ddp import defend
    from fedrobust.integrations.torch._outer_step import RobustOuterStep
    from fedrobust.integrations.torch._reduction import Reduction
    from fedrobust.integrations.torch._repair import remove_backdoors

__all__ = ["Reduction", "RobustAllReduce", "RobustOuterStep", "defend", "remove_backdoors"]
