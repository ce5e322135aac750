"""The libraries that we compare against, as installed packages."""

import importlib
import os
import sys
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any


def byzfl(part: str) -> Any:
    """Import a part of ByzFL without the parent package, which needs torchvision."""
    if "byzfl" not in sys.modules:
        spec = find_spec("byzfl")
        if spec is None:
            raise SystemExit("ByzFL is missing: pip install --no-deps byzfl==0.0.11")
        sys.modules["byzfl"] = module_from_spec(spec)
    return importlib.import_module(f"byzfl.{part}")


def fedml_defence(name: str) -> Any:
    """Import one of FedML's defences without its parent packages, which need much else."""
    spec = find_spec("fedml")
    if spec is None or spec.origin is None:
        raise SystemExit("FedML is missing: pip install --no-deps fedml==0.9.6")
    security = ModuleType("fedml_security")
    security.__path__ = [str(Path(spec.origin).parent / "core" / "security")]
    sys.modules.setdefault(security.__name__, security)
    return importlib.import_module(f"fedml_security.defense.{name}_defense")


def byzpy(name: str) -> Any:
    """Return one of ByzPy's aggregators or pre-aggregators."""
    families = ("coordinate_wise", "geometric_wise", "norm_wise")
    paths = [*(f"byzpy.aggregators.{family}" for family in families), "byzpy.pre_aggregators"]
    modules = map(importlib.import_module, paths)
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def flower_rules() -> Any:
    """Import the functions behind Flower's strategies."""
    os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
    return importlib.import_module("flwr.server.strategy.aggregate")
