"""The headline cell's attacks on whole images, with ByzFL's own code as the peer.

Usage: python -m simulations.full_size [IDX_FOLDER], after simulations.training.
"""

from collections.abc import Callable
from typing import Any

from fedrobust import lab
from fedrobust.distributed import ray_session
from simulations.cohorts import Array
from simulations.peers import byzfl
from simulations.training import DATA, OUT, RULES, distinct, replay_of, worst


def byzfl_arc_nnm_trimmed_mean(rows: Array, f: int) -> Any:
    peer = byzfl("aggregators")
    return peer.TrMean(f)(peer.NNM(f)(peer.ARC(f)(rows)))


def byzfl_caf(rows: Array, f: int) -> Any:
    return byzfl("aggregators").CAF(f)(rows)


def main() -> None:
    peers: list[Callable[..., Any]] = [byzfl_arc_nnm_trimmed_mean, byzfl_caf]
    whole = {"data": DATA, "task": {"name": "mlp", "hidden": 32}, "batch_size": 32}
    scenario = replay_of("20%, Dirichlet 0.1") | whole | {"rule": [*RULES[:2], *peers]}
    outcomes = lab.run(scenario, out=OUT / "full-size")
    for rule in distinct(outcomes, "rule"):
        print(f"| {rule} | {worst(outcomes, rule)} |")


if __name__ == "__main__":
    with ray_session():
        main()
