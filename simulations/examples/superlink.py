"""Running a Flower app on a real SuperLink with SuperNodes, on loopback and without telemetry."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return int(server.getsockname()[1])


def wait_for(port: int) -> None:
    for _ in range(600):
        with socket.socket() as probe:
            if probe.connect_ex((HOST, port)) == 0:
                return
        time.sleep(0.1)
    raise SystemExit("the SuperLink did not start")


def run_on_superlink(app: Path, nodes: int, overrides: list[str]) -> None:
    with ExitStack() as stack:
        home, port = Path(stack.enter_context(TemporaryDirectory())), free_port()
        environment = os.environ | {
            "FLWR_HOME": str(home),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        }
        link = f'[superlink]\ndefault = "here"\n[superlink.here]\naddress = "{HOST}:{port}"\n'
        (home / "config.toml").write_text(link + "insecure = true\n")

        def start(program: str, port: int, *options: str) -> None:
            command = [program, "--insecure", f"--host={HOST}", f"--port={port}", *options]
            quiet = subprocess.DEVNULL
            process = subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet)
            stack.enter_context(process)
            stack.callback(process.terminate)

        start("flower-superlink", port, "--disable-runtime-dependency-installation")
        wait_for(port)
        for node in range(nodes):
            config = f"--node-config=partition-id={node} num-partitions={nodes}"
            start("flower-supernode", free_port(), f"--superlink={HOST}:{port}", config)
        run = ["flwr", "run", str(app), "--stream"]
        subprocess.run(run + [f"--run-config={o}" for o in overrides], env=environment, check=True)
