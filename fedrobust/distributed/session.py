"""The one place where Ray is started."""

import logging
import os
import secrets
import signal
import site
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import Any
from urllib.parse import urlsplit

import ray

from fedrobust.distributed import _private_names

_LONGEST_TEMP_PATH = 22  # Ray's sockets lie below it, and a socket's path must fit in 107 bytes.
_CONNECT_SECONDS = 10
_HOMES = ("HOME", "USERPROFILE")  # The second is for Windows.


@contextmanager
def ray_session(*, address: str | None = None, cpus: int | None = None) -> Iterator[None]:
    """Run a private Ray that listens and connects on loopback only, and end it afterwards.

    A Ray that is already running in this process, or one at `address`, is used as it is and left
    running. Within a private session, every later `ray.init` is private too: Flower's simulations
    shut Ray down and start it again.

    Raises:
        ImportError: If this version of Ray cannot be kept private. Nothing has started then.
    """
    if ray.is_initialized():
        yield
        return
    with ExitStack() as stack:
        stack.enter_context(_sigterm_kept())
        if address is not None:
            _check_reachable(address)
            stack.callback(ray.shutdown)
            ray.init(address, logging_level=logging.ERROR)
        else:
            folder = stack.enter_context(_short_temporary_folder())
            stack.enter_context(_confined())
            stack.callback(ray.shutdown)
            private_init = partial(_private_init, ray.init, folder)
            stack.enter_context(_private_names.replaced(ray, init=private_init))
            ray.init(num_cpus=cpus, logging_level=logging.ERROR)
        yield


def _private_init(init: Any, folder: Path, address: str | None = None, **options: Any) -> Any:
    if ray.is_initialized():
        return init(address, **options)
    if address not in (None, "local"):
        raise ValueError(f"a private Ray session cannot join {address!r}; end the session first")
    environment = dict(options.get("runtime_env") or {})
    real_home = dict.fromkeys(_HOMES, str(Path.home()))
    environment["env_vars"] = real_home | environment.get("env_vars", {})
    private = {"include_dashboard": False, "runtime_env": environment}
    with _private_home(folder):
        return init("local", **options | private)


@contextmanager
def loopback_cluster(nodes: int) -> Iterator[str]:
    """Run a private cluster of one-core nodes on this machine, and yield its address."""
    with _short_temporary_folder() as folder, _confined(), _sigterm_kept():
        # Such a cluster reports even that its statistics are off.
        report = {"RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9"}
        cluster = _private_names.empty_cluster()
        try:
            with _private_home(folder), _environment(report):
                for _ in range(nodes):
                    cluster.add_node(num_cpus=1, include_dashboard=False)
            yield cluster.address
        finally:
            with _private_home(folder):  # It deletes the address file in Ray's temporary folder.
                cluster.shutdown()


def _check_reachable(address: str) -> None:
    """Ray itself keeps trying a wrong address for many minutes."""
    if address == "auto":
        return
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if not (parts.hostname and parts.port):
            raise ValueError('expected HOST:PORT or "auto"')
        socket.create_connection((parts.hostname, parts.port), _CONNECT_SECONDS).close()
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach a Ray cluster at {address!r}: {error}") from None


@contextmanager
def _confined() -> Iterator[None]:
    """Keep Ray off the LAN address, and from reporting usage or copying the working folder."""
    _private_names.check_session()
    variables = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",  # Older releases warn at each start without it.
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32),
    }
    # Ray's processes read the variables when they import Ray. This process already has.
    with ExitStack() as stack:
        stack.callback(_private_names.reread_authentication)
        stack.enter_context(_environment(variables))
        stack.enter_context(_private_names.confined_constants())
        _private_names.reread_authentication()
        yield


@contextmanager
def _private_home(folder: Path) -> Iterator[None]:
    """Make the folder the home of the Ray that starts meanwhile, and the place for its files."""
    # Without this file in its home, Ray asks cloud metadata addresses where it is running.
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    places = dict.fromkeys([*_HOMES, "RAY_TMPDIR"], str(folder))
    with _environment(places | {"PYTHONUSERBASE": site.getuserbase()}):
        yield


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _sigterm_kept() -> Iterator[None]:
    """Put the caller's handler back; Ray installs its own and leaves it there."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def _short_temporary_folder() -> Iterator[Path]:
    is_short = len(os.fsencode(gettempdir())) <= _LONGEST_TEMP_PATH or os.name != "posix"
    parent = None if is_short else "/tmp"
    with TemporaryDirectory(prefix="fr", dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder)
