"""Ray's calls, run at once in this process, for tests that need hundreds of aggregators.

Everything is pickled on the way, as on a cluster. test_cluster.py uses the real Ray.
"""

import pickle
from types import SimpleNamespace

import ray
from ray.exceptions import RayError, RayTaskError

from fedrobust.distributed import shard

_LIVING = {}


class Stored:
    def __init__(self, value):
        self.value = value


class Actor:
    """It is passed by reference, as a handle is."""

    def __init__(self, make):
        self._make = make
        self._instance = make()
        _LIVING[id(self)] = self

    def restart(self):
        store = getattr(self._instance, "_store", None)
        if store:
            store._lock.release(force=True)  # as the end of its process would
        self._instance = self._make()

    def __reduce__(self):
        return _actor, (id(self),)

    def __getattr__(self, name):
        def call(*arguments):
            try:
                passed = [_get(a) if isinstance(a, Stored) else a for a in _sent(arguments)]
                before_call(self, name)
                answer = Stored(_sent(getattr(self._instance, name)(*passed)))
                after_call(self, name)
            except RayError as error:
                return Stored(error)
            except Exception as error:
                return Stored(RayTaskError(name, "", error))
            return answer

        method = SimpleNamespace(remote=call)
        method.options = lambda **_: method
        return method


def before_call(actor, name):
    """Tests replace this and the next, to count calls or to make one fail."""


def after_call(actor, name):
    pass


def _actor(key):
    return _LIVING[key]


def _sent(value):
    return pickle.loads(pickle.dumps(value))


def _remote(**_):
    def wrap(kind):
        maker = SimpleNamespace(remote=lambda *arguments: Actor(lambda: kind(*_sent(arguments))))
        maker.options = lambda **_: maker
        return maker

    return wrap


def _get(stored, timeout=None):
    if isinstance(stored, list):
        return [_get(each) for each in stored]
    if isinstance(stored.value, RayError):
        raise stored.value
    return stored.value


def install(monkeypatch):
    monkeypatch.setattr(ray, "remote", _remote)
    monkeypatch.setattr(ray, "get", _get)
    monkeypatch.setattr(ray, "put", lambda value: Stored(_sent(value)))
    monkeypatch.setattr(ray, "kill", lambda actor: _LIVING.pop(id(actor), None))
    monkeypatch.setattr(ray, "is_initialized", lambda: True)
    monkeypatch.setattr(ray, "nodes", lambda: [{"NodeID": "", "Alive": True}])
    monkeypatch.setattr(ray, "get_runtime_context", lambda: SimpleNamespace(get_node_id=str))
    monkeypatch.setattr(shard, "use_cores", lambda sharers: None)
