"""An NVFlare job with one hostile site of four, on NVFlare's own simulator.

Usage: python -m simulations.examples.nvflare_job FOLDER FULL|DIFF. The simulator listens on every
interface, so run it in a network namespace that has only loopback.
"""

import sys
from pathlib import Path

import numpy as np
from nvflare.app_common.np.recipes.fedavg import NumpyFedAvgRecipe
from nvflare.recipe import SimEnv
from sklearn.datasets import load_digits

from fedrobust.integrations.nvflare import RobustAggregator
from simulations.examples.nvflare_job import site_script

if __name__ == "__main__":
    folder, transfer = Path(sys.argv[1]).absolute(), sys.argv[2]
    recipe = NumpyFedAvgRecipe(
        model=np.zeros((64, 10)).tolist(),
        min_clients=site_script.SITES,
        num_rounds=2,
        train_script=site_script.__file__,
        params_transfer_type=transfer,
        aggregator=RobustAggregator(byzantine=1, log=str(folder / "job.jsonl")),
    )
    recipe.execute(SimEnv(num_clients=site_script.SITES, workspace_root=str(folder)))
    model = np.load(next(folder.rglob("server.npy")))
    pixels, labels = load_digits(return_X_y=True)
    accuracy = np.mean(((pixels[1400:] / 16 - 0.3) @ model).argmax(axis=1) == labels[1400:])
    print(f"accuracy: {accuracy:.1%}")
