"""Strategies with the habits of real apps, and an in-process federation to run them on."""

import hashlib
from types import SimpleNamespace

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.common import Code, EvaluateRes, FitRes, Status
from flwr.common import ndarrays_to_parameters as pack
from flwr.common import parameters_to_ndarrays as unpack
from flwr.server import strategy as legacy
from flwr.server.strategy.aggregate import aggregate
from flwr.serverapp import strategy as modern

from fedrobust.integrations.flower import robust_average

NODES = range(11, 18)
ATTACKER = 17
START = {"w": np.zeros(30), "steps": np.array(0)}


def record(arrays):
    return ArrayRecord({key: Array(np.asarray(value)) for key, value in arrays.items()})


def arrays_in(record):
    return {key: array.numpy() for key, array in record.items()}


def trained(node, round, model, attack):
    """Each round takes the weights halfway to 1."""
    noise = np.random.default_rng([node, round]).normal(0, 0.02, 30)
    weights = model["w"] + (1 - model["w"]) / 2 + noise
    if node == ATTACKER and attack:
        weights = {"far": weights - 1e4, "nan": weights * np.nan, "shape": weights[:3]}.get(
            attack, weights
        )
    return {"w": weights, "steps": np.asarray(model["steps"]).astype(int) + node}


def metrics_of(node, attack):
    return {} if node == ATTACKER and attack == "metrics" else {"loss": node / 10, "tau": node}


class Job:
    """What the user's own code has seen goes in `seen`."""

    def encoded(self, arrays, start):
        return {"arrays": record(arrays)}

    def note(self, *things):
        self.seen = [*getattr(self, "seen", []), things]


class LogsEachNode(Job, modern.FedAvg):
    def aggregate_train(self, server_round, replies):
        for reply in replies:
            self.note(reply.metadata.src_node_id, reply.content["metrics"]["loss"])
        return super().aggregate_train(server_round, replies)

    def aggregate_evaluate(self, server_round, replies):
        self.note([arrays_in(reply.content["confusion"])["matrix"].tolist() for reply in replies])
        return super().aggregate_evaluate(server_round, replies)


class ChecksHashes(Job, modern.FedAdagrad):
    def aggregate_train(self, server_round, replies):
        def is_intact(content):
            return (
                hashlib.sha256(content["arrays"]["w"].data).hexdigest() == content["audit"]["hash"]
            )

        intact = [reply for reply in replies if is_intact(reply.content)]
        self.note(len(intact))
        return super().aggregate_train(server_round, intact)


class ScoresAfterwards(Job, modern.FedAvgM):
    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        for reply in replies:
            gap = reply.content["arrays"]["w"].numpy() - arrays["w"].numpy()
            self.note(round(float(gap @ gap) / reply.content["metrics"]["tau"], 8))
        return arrays, metrics


class WantsOnlyTheMetrics(Job, modern.FedAvg):
    def aggregate_train(self, server_round, replies):
        _, metrics = super().aggregate_train(server_round, replies)
        models = [arrays_in(reply.content["arrays"]) for reply in replies]
        return record({key: np.mean([own[key] for own in models], 0) for key in START}), metrics


class OverwritesTheAverage(Job, legacy.FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        parameters, metrics = super().aggregate_fit(server_round, results, failures)
        if parameters is None:
            return None, {}
        if parameters:
            parameters = pack(aggregate([(unpack(answer.parameters), 1) for _, answer in results]))
        return parameters, metrics


class DecaysTheRate(Job, modern.FedYogi):
    def configure_train(self, server_round, arrays, config, grid):
        config["rate"] = 0.5**server_round
        self.note(config["rate"])
        return super().configure_train(server_round, arrays, config, grid)

    def configure(self):
        return "mine"


class Decodes(Job, modern.FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        self.start_weights = arrays["w"].numpy()
        return super().configure_train(server_round, arrays, config, grid)

    def encoded(self, arrays, start):
        change = arrays["w"] - start["w"][: len(arrays["w"])]
        scale = np.abs(change).max() / 127
        with np.errstate(invalid="ignore"):
            packed = {"q": np.rint(change / scale).astype("i1"), "scale": scale}
        return {"packed": record(packed | {"steps": arrays["steps"]})}

    def aggregate_train(self, server_round, replies):
        decoded = []
        for reply in replies:
            own = arrays_in(reply.content["packed"])
            arrays = {"w": self.start_weights + own["q"] * own["scale"], "steps": own["steps"]}
            content = RecordDict({"arrays": record(arrays), "metrics": reply.content["metrics"]})
            decoded.append(Message(content, metadata=reply.metadata))
        return super().aggregate_train(server_round, decoded)


class TwoRecords(Job, modern.FedAvg):
    def encoded(self, arrays, start):
        return {"arrays": record(arrays), "control": record({"w": arrays["w"] / 2})}

    def aggregate_train(self, server_round, replies):
        def total(name, key):
            return sum(reply.content[name][key].numpy() for reply in replies)

        self.note(np.round(total("control", "w") / 20, 8).tolist())
        return record({key: total("arrays", key) / len(replies) for key in START}), None


class NamesItsParent(Job, modern.FedProx):
    def aggregate_train(self, server_round, replies):
        return modern.FedAvg.aggregate_train(self, server_round, replies)


class FromScratch(Job, modern.Strategy):
    def summary(self):
        pass

    def configure_train(self, server_round, arrays, config, grid):
        return [
            Message(RecordDict({"arrays": arrays}), node, "train") for node in grid.get_node_ids()
        ]

    def aggregate_train(self, server_round, replies):
        models = [arrays_in(reply.content["arrays"]) for reply in replies]
        return record({key: np.mean([m[key] for m in models], axis=0) for key in START}), None

    def configure_evaluate(self, server_round, arrays, config, grid):
        return []

    def aggregate_evaluate(self, server_round, replies):
        return None


class Checkpoints(Job, modern.Strategy):
    def __init__(self):
        self.strategy = LogsEachNode()

    def summary(self):
        pass

    def configure_train(self, *arguments):
        return self.strategy.configure_train(*arguments)

    def aggregate_train(self, server_round, replies):
        arrays, metrics = self.strategy.aggregate_train(server_round, replies)
        self.note(self.strategy.seen, [sorted(reply.content) for reply in replies])
        return arrays, metrics

    def configure_evaluate(self, *arguments):
        return self.strategy.configure_evaluate(*arguments)

    def aggregate_evaluate(self, *arguments):
        return self.strategy.aggregate_evaluate(*arguments)


class SavesUpdates(Job, legacy.FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        for proxy, result in results:
            self.note(proxy.cid, result.metrics["loss"], unpack(result.parameters)[0][0].round(8))
        return super().aggregate_fit(server_round, results, failures)

    def aggregate_evaluate(self, server_round, results, failures):
        self.note([(proxy.cid, result.metrics["loss"]) for proxy, result in results])
        return super().aggregate_evaluate(server_round, results, failures)


class OwnMomentum(Job, legacy.FedAvg):
    def configure_fit(self, server_round, parameters, client_manager):
        self.model = unpack(parameters)
        return super().configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(self, server_round, results, failures):
        weights, steps = aggregate([(unpack(r.parameters), r.num_examples) for _, r in results])
        self.velocity = 0.2 * getattr(self, "velocity", 0) + weights - self.model[0]
        return pack([self.model[0] + self.velocity, steps]), {}


class Normalises(OwnMomentum):
    """FedNova."""

    def aggregate_fit(self, server_round, results, failures):
        taus = np.array([result.metrics["tau"] for _, result in results])
        changes = np.array([unpack(result.parameters)[0] - self.model[0] for _, result in results])
        return pack(
            [self.model[0] + taus.mean() * (changes.T / taus).mean(axis=1), self.model[1]]
        ), {}


class DelegatesAtFirst(OwnMomentum):
    def aggregate_fit(self, server_round, results, failures):
        if server_round == 1:
            return super(OwnMomentum, self).aggregate_fit(server_round, results, failures)
        return pack(aggregate([(unpack(r.parameters), 1) for _, r in results])), {}


class AsksForTheAverage(Job, legacy.FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        halves = {
            p.cid: ([a / 2 for a in unpack(r.parameters)], r.num_examples) for p, r in results
        }
        self.note(sorted(halves))
        is_defended = hasattr(self, "save_history")
        mean = robust_average(self, halves) if is_defended else aggregate(list(halves.values()))
        return pack([2 * array for array in mean]), {}


def _stock(api, name, **options):
    kind = type(name, (Job, getattr(api, name)), {})
    if api is legacy:
        options["initial_parameters"] = pack(list(START.values()))
    return lambda: kind(**options)


JOBS = {
    **{
        kind.__name__: kind
        for kind in (
            LogsEachNode,
            Decodes,
            TwoRecords,
            NamesItsParent,
            FromScratch,
            Checkpoints,
            DecaysTheRate,
            WantsOnlyTheMetrics,
            OverwritesTheAverage,
            ChecksHashes,
            SavesUpdates,
            OwnMomentum,
            Normalises,
            DelegatesAtFirst,
            AsksForTheAverage,
        )
    },
    "ScoresAfterwards": lambda: ScoresAfterwards(server_momentum=0.2),
    "FedAdam": _stock(modern, "FedAdam"),
    "legacy FedAdam": _stock(legacy, "FedAdam"),
    "legacy FedAvgM": _stock(legacy, "FedAvgM", server_momentum=0.2),
    "legacy FaultTolerantFedAvg": _stock(legacy, "FaultTolerantFedAvg"),
}


class Grid:
    def __init__(self, strategy, attack):
        self.strategy, self.attack, self.round = strategy, attack, 0

    def get_node_ids(self):
        return list(NODES)

    def send_and_receive(self, messages, timeout=None):
        messages = sorted(messages, key=lambda message: message.metadata.dst_node_id)
        self.round += any(message.metadata.message_type == "train" for message in messages)
        return [
            Message(RecordDict(self.content(message)), reply_to=message) for message in messages
        ]

    def content(self, message):
        node, start = message.metadata.dst_node_id, arrays_in(message.content["arrays"])
        metrics = MetricRecord({"num-examples": node, **metrics_of(node, self.attack)})
        if message.metadata.message_type == "evaluate":
            return {"metrics": metrics, "confusion": record({"matrix": np.eye(2) * node})}
        records = self.strategy.encoded(trained(node, self.round, start, self.attack), start)
        sent = records["arrays"]["w"].data if "arrays" in records else b""
        audit = ConfigRecord({"hash": hashlib.sha256(sent).hexdigest()})
        return records | {"metrics": metrics, "audit": audit}


def run(strategy, attack=None, rounds=4):
    """Return the final model, and the last evaluation's loss."""
    if isinstance(strategy, modern.Strategy):
        result = strategy.start(Grid(strategy, attack), record(START), num_rounds=rounds)
        loss = result.evaluate_metrics_clientapp.get(rounds, {}).get("loss")
        return arrays_in(result.arrays), loss
    proxies = [SimpleNamespace(cid=str(node)) for node in NODES]
    manager = SimpleNamespace(num_available=lambda: len(proxies), sample=lambda **_: proxies)
    parameters, ok = pack(list(START.values())), Status(Code.OK, "")
    for round in range(1, rounds + 1):
        fits, evaluations = [], []
        for proxy, instruction in strategy.configure_fit(round, parameters, manager):
            node, start = (
                int(proxy.cid),
                dict(zip(START, unpack(instruction.parameters), strict=True)),
            )
            model = pack(list(trained(node, round, start, attack).values()))
            fits.append((proxy, FitRes(ok, model, node, metrics_of(node, attack))))
            evaluations.append((proxy, EvaluateRes(ok, node / 10, node, metrics_of(node, attack))))
        parameters = strategy.aggregate_fit(round, fits, [])[0] or parameters
        loss, _ = strategy.aggregate_evaluate(round, evaluations, [])
    return dict(zip(START, unpack(parameters), strict=True)), loss
