"""What secure buckets cost in audited accuracy, by their size and the attackers' share.

Usage: python -m simulations.benchmarks.secure. It resumes from build/training.
"""

from fedrobust import lab
from fedrobust.distributed import ray_session
from simulations.benchmarks import audited
from simulations.benchmarks.audited import ALIGNED, MLP, MOMENTUM, print_row, skew

RUNS = 48
CELL = MLP | MOMENTUM | ALIGNED | skew(0.1) | {"clients": 60, "rounds": 100}
RATES = {False: 0.3, True: 0.6}  # for plain and for aligned clients
SIZES = {3: (None, 4, 8), 6: (4,)}  # by the number of attackers; None is in the clear


def main() -> None:
    print_row("attackers", "bucket size", "plain clients", "aligned clients")
    for attackers, sizes in SIZES.items():
        for size in sizes:
            figures = []
            for is_aligned, rate in RATES.items():
                own = {"byzantine": attackers, "align_labels": is_aligned, "learning_rate": rate}
                scenario = CELL | own | ({"secure_bucket_size": size} if size else {})
                out = audited.folder_of("secure", f"{attackers} {size} {is_aligned}")
                figures.append(audited.worst(lab.audit(scenario, out=out, runs=RUNS).outcomes))
            print_row(attackers, size or "in the clear", *figures)


if __name__ == "__main__":
    with ray_session():
        main()
