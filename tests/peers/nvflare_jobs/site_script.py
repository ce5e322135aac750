"""Honest sites add about 1 to every weight in each round, and site 1 takes away a thousand."""

import json
import sys
from pathlib import Path

import nvflare.client as flare
import torch

folder, workflow = Path(sys.argv[1]), sys.argv[2]
flare.init()
site = flare.get_site_name()
while flare.is_running():
    task = flare.receive()
    params = {key: torch.as_tensor(value) for key, value in task.params.items()}
    got = {"weight": float(params["weight"].mean()), "keys": list(params), "meta": list(task.meta)}
    (folder / f"{site} got.json").write_text(json.dumps(got))
    if (site, task.current_round, workflow) == ("site-1", 2, "fedavg"):
        raise RuntimeError("out of memory")
    step = -1000 if site == "site-1" else 1 + (int(site[-1]) - 3) / 100
    trained = {key: value + step for key, value in params.items()}
    meta = {"NUM_STEPS_CURRENT_ROUND": 10, "client_name": "site-2"}
    flare.send(flare.FLModel(params=trained, metrics={"accuracy": 1.0}, meta=meta))
