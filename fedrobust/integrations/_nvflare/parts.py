"""A DXO that holds several others, as SCAFFOLD's does, is judged as one model.

Each of its arrays goes by a key of three parts: its DXO's name, that DXO's kind, and its own key.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from nvflare.apis.dxo import DXO, DataKind, from_shareable
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.utils.fl_model_utils import FLModelUtils

_MODELS = (DataKind.WEIGHTS, DataKind.WEIGHT_DIFF)


def model_in(shareable: Any) -> tuple[Any, list[str]]:
    """Return a result as one `FLModel`, and the names of its parts if it is a collection."""
    if shareable.get("DXO", {}).get("kind") != DataKind.COLLECTION:
        return FLModelUtils.from_shareable(shareable), []
    whole = from_shareable(shareable)
    parts = {name: part for name, part in whole.data.items() if part.data_kind in _MODELS}
    params = {
        (name, part.data_kind, key): array
        for name, part in parts.items()
        for key, array in part.data.items()
    }
    meta = {**whole.meta, **next(iter(parts.values())).meta}
    return FLModel(ParamsType.DIFF, params=params, meta=meta), list(parts)


def as_collection(params: Mapping[Any, Any], names: Iterable[str]) -> Any:
    """Return the aggregate in its parts. One without arrays is a change of nothing."""
    parts = {name: DXO(DataKind.WEIGHT_DIFF, {}) for name in names}
    for (name, kind, key), array in params.items():
        part = parts.setdefault(name, DXO(kind, {}))
        part.data_kind = kind
        part.data[key] = array
    return DXO(DataKind.COLLECTION, parts).to_shareable()
