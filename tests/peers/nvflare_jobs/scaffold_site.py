"""As site_script.py, but SCAFFOLD's collections need an executor."""

import json
from pathlib import Path

from nvflare.apis.dxo import DXO, DataKind, from_shareable
from nvflare.apis.executor import Executor
from nvflare.app_common.app_constant import AlgorithmConstants, AppConstants


class ScaffoldSite(Executor):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def execute(self, task_name, shareable, fl_ctx, abort_signal):
        site = fl_ctx.get_identity_name()
        sent = from_shareable(shareable)
        params = sent.data[AppConstants.MODEL_WEIGHTS].data
        got = {"weight": float(params["weight"].mean()), "keys": [*params], "meta": [*sent.meta]}
        Path(self.folder, f"{site} got.json").write_text(json.dumps(got))
        step = -1000 if site == "site-1" else 1 + (int(site[-1]) - 3) / 100
        change = DXO(DataKind.WEIGHT_DIFF, {key: 0 * own + step for key, own in params.items()})
        names = AppConstants.MODEL_WEIGHTS, AlgorithmConstants.SCAFFOLD_CTRL_DIFF
        return DXO(DataKind.COLLECTION, dict.fromkeys(names, change)).to_shareable()
