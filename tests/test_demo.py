import csv
import ipaddress
import os
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

from fedrobust.cli import app

COMMAND = [str(Path(sys.executable).with_name("fedrobust")), "demo"]
SAMPLES = Path(__file__).with_name("samples")


class Watched:
    """The demo, with every process and address that it was seen to use."""

    def __init__(self, folder):
        (folder / "home").mkdir()
        self.log = folder / "log"
        with self.log.open("w") as log:
            self.process = psutil.Popen(
                COMMAND,
                cwd=folder,
                env=os.environ | {"HOME": str(folder / "home")},
                stdout=log,
                stderr=log,
                start_new_session=True,
                # A shell that runs the tests in the background has them ignore Ctrl-C.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        self.children, self.addresses = set(), set()

    def watch(self, until=lambda: False):
        deadline = time.monotonic() + 240
        while self.process.poll() is None and not until():
            assert time.monotonic() < deadline
            with suppress(psutil.Error):
                self.children.update(self.process.children(recursive=True))
            for process in (self.process, *self.children):
                with suppress(psutil.Error):
                    for link in process.net_connections():
                        self.addresses.update(end.ip for end in (link.laddr, link.raddr) if end)
            time.sleep(0.5)

    def has_actors(self):
        with suppress(psutil.Error):
            return any("ClientHost" in " ".join(c.cmdline()) for c in self.process.children(True))

    def survivors(self):
        for _ in range(100):
            alive = []
            for child in self.children:
                with suppress(psutil.Error):
                    if child.is_running() and child.status() != psutil.STATUS_ZOMBIE:
                        alive.append(child.cmdline())
            if not alive:
                break
            time.sleep(0.1)
        return alive


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    demo = Watched(tmp_path_factory.mktemp("demo"))
    demo.watch()
    assert demo.process.returncode == 0, demo.log.read_text()
    return demo


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_solvers_withstand_what_ruins_the_mean_and_hurts_the_median(finished):
    rows = read(finished.log.with_name("fedrobust-demo") / "results.csv")
    final = {(row["rule"], row["attack"]): float(row["accuracy"]) for row in rows}
    assert len(final) == 16
    assert final["mean", "ipm(strength=20)"] < 0.5
    for (rule, attack), accuracy in final.items():
        if rule in ("filter", "que"):
            assert accuracy >= 0.9
        elif attack != "none":
            assert accuracy < final["filter", attack] - 0.1
    assert f"{final['que', 'fang_trim']:.1%}" in finished.log.read_text()


def test_the_files_keep_their_format(finished):
    folder = finished.log.with_name("fedrobust-demo")
    written, sample = read(folder / "results.csv")[0], read(SAMPLES / "sweep-1" / "results.csv")[0]
    assert written.keys() >= sample.keys()
    assert written["format"] == sample["format"]
    assert (folder / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_ray_stays_on_loopback_and_leaves_nothing(finished):
    addresses = [ipaddress.ip_address(a.removeprefix("::ffff:")) for a in finished.addresses]
    assert {address.is_loopback for address in addresses} == {True}
    assert finished.survivors() == []
    assert not (finished.log.with_name("home") / ".ray").exists()


@pytest.mark.ray
def test_ctrl_c_ends_ray(tmp_path):
    demo = Watched(tmp_path)
    demo.watch(until=demo.has_actors)
    demo.children.update(demo.process.children(recursive=True))
    os.killpg(demo.process.pid, signal.SIGINT)
    assert demo.process.wait(60) == 130
    assert demo.survivors() == []
    assert "Traceback" not in demo.log.read_text()


def test_an_unusable_folder_is_refused_before_the_run(tmp_path):
    (tmp_path / "[bold]file").touch()
    result = CliRunner().invoke(app, ["demo", "--out", str(tmp_path / "[bold]file")])
    assert result.exit_code == 1
    assert "[bold]file as a folder" in result.output


@pytest.mark.parametrize("address", ["nonsense", "127.0.0.1:{port}"])
def test_a_wrong_address_is_refused(address, tmp_path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = address.format(port=unheard.getsockname()[1])
        result = CliRunner().invoke(app, ["demo", "--out", str(tmp_path), "--address", address])
    assert result.exit_code == 1
    assert "cannot reach a Ray cluster" in result.output
