"""Runs the app on this machine: in Flower's simulation, or on a SuperLink with twelve SuperNodes.

Usage: python -m simulations.examples.secure_app simulation|superlink
"""

import os
import sys
from pathlib import Path

os.environ |= {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}


def main(runtime: str) -> None:
    from flwr.simulation import run_simulation

    from fedrobust.distributed import ray_session
    from simulations.examples.secure_app import app
    from simulations.examples.superlink import run_on_superlink

    if runtime == "superlink":
        run_on_superlink(Path(__file__).parent, app.NODES, [])
        return
    with ray_session():
        run_simulation(
            app.server, app.client, app.NODES, backend_config={"client_resources": {"num_cpus": 1}}
        )


if __name__ == "__main__":
    main(sys.argv[1])
