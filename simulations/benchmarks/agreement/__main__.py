"""Trains one setting with ByzFL's own benchmark and with the lab, and prints both accuracies.

Usage: python -m simulations.benchmarks.agreement PYTHON, where PYTHON belongs to a venv of its own
with `pip install byzfl==0.0.11`. That needs torchvision. Both resume from build/agreement.
"""

import gzip
import json
import subprocess
import sys
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np

from fedrobust import lab
from simulations.benchmarks.agreement.parts import DATA
from simulations.benchmarks.audited import accuracies, print_row

OUT = Path("build/agreement").absolute()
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


def by_byzfl(python: str, rule: str) -> Path:
    """Run the three attacks on that rule, and return the folder of the results."""
    raw = OUT / "FashionMNIST" / "raw"  # With the files here, torchvision downloads nothing.
    raw.mkdir(parents=True, exist_ok=True)
    for packed in DATA.glob("*-ubyte.gz"):
        (raw / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    results = OUT / rule
    (OUT / "config.json").write_text(json.dumps(config(*RULES[rule], results)))
    command = [python, "-c", "from byzfl.benchmark import run_benchmark; run_benchmark(1)"]
    subprocess.run(command, cwd=OUT, check=True, stdout=subprocess.DEVNULL)
    return results


def main(python: str) -> None:
    ours = lab.run(Path(__file__).with_name("scenario.toml"), out=OUT / "ours")
    print_row("rule", "attack", "fedrobust", "ByzFL")
    for rule in RULES:
        results = by_byzfl(python, rule)
        for attack, their_name in ATTACKS.items():
            files = results.glob(f"*_{their_name}_*/test_accuracy_*.txt")
            theirs = [100 * np.loadtxt(file, delimiter=",").ravel()[-1] for file in files]
            both = accuracies(ours, rule=rule, attack=attack), theirs
            print_row(rule, attack, *(f"{fmean(own):.1f} ± {stdev(own):.1f}" for own in both))


if __name__ == "__main__":
    main(sys.argv[1])
