"""Ray's calls, run at once in this process, for tests that need hundreds of aggregators.

Everything is pickled on the way, as on a cluster. test_cluster.py uses the real Ray.
"""

import pickle
from types import SimpleNamespace

import ray

from fedrobust.distributed import shard

_LIVING = {}


class Stored:
    def __init__(self, value):
        self.value = value


class Actor:
    """It is passed by reference, as a handle is."""

    def __init__(self, instance):
        self._instance = instance
        _LIVING[id(self)] = self

    def __reduce__(self):
        return _actor, (id(self),)

    def __getattr__(self, name):
        def call(*arguments):
            passed = [a.value if isinstance(a, Stored) else a for a in _sent(arguments)]
            return Stored(_sent(getattr(self._instance, name)(*passed)))

        method = SimpleNamespace(remote=call)
        method.options = lambda **_: method
        return method


def _actor(key):
    return _LIVING[key]


def _sent(value):
    return pickle.loads(pickle.dumps(value))


def _remote(**_):
    def wrap(kind):
        maker = SimpleNamespace(remote=lambda *arguments: Actor(kind(*_sent(arguments))))
        maker.options = lambda **_: maker
        return maker

    return wrap


def _get(stored, timeout=None):
    return [each.value for each in stored] if isinstance(stored, list) else stored.value


def install(monkeypatch):
    monkeypatch.setattr(ray, "remote", _remote)
    monkeypatch.setattr(ray, "get", _get)
    monkeypatch.setattr(ray, "put", lambda value: Stored(_sent(value)))
    monkeypatch.setattr(ray, "kill", lambda actor: _LIVING.pop(id(actor), None))
    monkeypatch.setattr(ray, "is_initialized", lambda: True)
    monkeypatch.setattr(ray, "get_runtime_context", lambda: SimpleNamespace(get_node_id=str))
    monkeypatch.setattr(shard, "use_cores", lambda sharers: None)
