"""Trains one setting with ByzFL's own benchmark and with the lab, and prints both accuracies.

Usage: python -m simulations.benchmarks.agreement PYTHON, where PYTHON belongs to a venv of its own
with `pip install byzfl==0.0.11`. That needs torchvision. Both resume from build/agreement.

ByzFL starts all of its seeds from one model, which matters much in so short a run. So the lab runs
twice: from a new model for each seed, and from that one.
"""

import gzip
import json
import subprocess
import sys
import tomllib
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np
import torch

from fedrobust import lab
from simulations.benchmarks.agreement.parts import DATA, START
from simulations.benchmarks.audited import accuracies, print_row

OUT = START.parent
SCENARIO = Path(__file__).with_name("scenario.toml")
RULES = {
    "median": ("Median", []),
    "trimmed_mean": ("TrMean", []),
    "nnm+trimmed_mean": ("TrMean", ["NNM"]),
}
ATTACKS = {
    "sign_flip": "SignFlipping",
    "ipm": "InnerProductManipulation",
    "alie(strength=1.581)": "ALittleIsEnough",
}


def config(aggregator: str, steps: list[str], results: Path) -> dict[str, Any]:
    def named(names: Any) -> list[Any]:
        return [{"name": name, "parameters": {}} for name in names]

    return {
        "benchmark_config": {
            "training_algorithm": {"name": "DSGD", "parameters": {}},
            "nb_steps": 100,
            "device": "cpu",
            "training_seed": 0,
            "nb_training_seeds": 3,
            "nb_honest_clients": 10,
            "f": 3,
            "size_train_set": 1.0,
            "data_distribution": {"name": "gamma_similarity_niid", "distribution_parameter": 0.33},
        },
        "model": {
            "name": "fc_mnist",
            "dataset_name": "fashionmnist",
            "nb_labels": 10,
            "loss": "NLLLoss",
            "learning_rate": 0.1,
            "learning_rate_decay": 1.0,
            "milestones": [],
        },
        "aggregator": named([aggregator]),
        "pre_aggregators": named(steps),
        "honest_clients": {"momentum": 0.9, "weight_decay": 0.0, "batch_size": 25},
        "attack": named(ATTACKS.values()),
        "evaluation_and_results": {
            "evaluation_delta": 100,
            "batch_size_evaluation": 1000,
            "evaluate_on_test": True,
            "store_per_client_metrics": False,
            "store_models": False,
            "data_folder": str(OUT),
            "results_directory": str(results),
        },
    }


def by_byzfl(python: str, settings: dict[str, Any]) -> None:
    raw = OUT / "FashionMNIST" / "raw"  # With the files here, torchvision downloads nothing.
    raw.mkdir(parents=True, exist_ok=True)
    for packed in DATA.glob("*-ubyte.gz"):
        (raw / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    (OUT / "config.json").write_text(json.dumps(settings))
    command = [python, "-c", "from byzfl.benchmark import run_benchmark; run_benchmark(1)"]
    subprocess.run(command, cwd=OUT, check=True, stdout=subprocess.DEVNULL)


def save_byzfls_start(python: str) -> None:
    settings = config("Median", [], OUT / "start")
    settings["benchmark_config"] |= {"nb_steps": 1, "nb_training_seeds": 1}
    settings["evaluation_and_results"]["store_models"] = True
    settings["attack"] = settings["attack"][:1]
    by_byzfl(python, settings)
    [file] = (OUT / "start").rglob("model_step_0.pth")
    tensors = torch.load(file, weights_only=True).values()
    np.save(START, torch.nn.utils.parameters_to_vector(tensors).numpy())


def main(python: str) -> None:
    save_byzfls_start(python)
    ours = lab.run(SCENARIO, out=OUT / "ours")
    scenario = tomllib.loads(SCENARIO.read_text())
    scenario["folder"] = str(SCENARIO.parent)
    scenario["task"]["module"] = "parts.py:as_byzfl_starts"
    matched = lab.run(scenario, out=OUT / "matched")
    print_row("rule", "attack", "fedrobust", "fedrobust, from ByzFL's start", "ByzFL")
    for rule, (aggregator, steps) in RULES.items():
        by_byzfl(python, config(aggregator, steps, OUT / rule))
        for attack, their_name in ATTACKS.items():
            files = (OUT / rule).glob(f"*_{their_name}_*/test_accuracy_*.txt")
            figures = [accuracies(own, rule=rule, attack=attack) for own in (ours, matched)]
            figures.append([100 * np.loadtxt(file, delimiter=",").ravel()[-1] for file in files])
            print_row(rule, attack, *(f"{fmean(own):.1f} ± {stdev(own):.1f}" for own in figures))


if __name__ == "__main__":
    main(sys.argv[1])
