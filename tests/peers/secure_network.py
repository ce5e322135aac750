"""Flower's `DefaultWorkflow` and client mod, on a network that delivers in this process."""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np
from flwr.app import Context, Error, Message, RecordDict
from flwr.client import ClientApp, NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.common import ndarrays_to_parameters
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow


def adds_one(node, model):
    return [array + 1 for array in model], 100


class Network:
    """As a SuperLink does, it lists only the nodes that are online.

    Attributes:
        sums: For each round, the sets of nodes that the server asked to unmask.
        told: What each node was told at each set-up.
    """

    run = SimpleNamespace(run_id=1)

    def __init__(self, nodes, fit=adds_one, offer=None, tamper=lambda node, stage, reply: reply):
        self.online, self.tamper, self.round = set(nodes), tamper, 0
        self.sums, self.told, self.trained, self.contexts = defaultdict(set), [], [], {}
        network = self

        class Client(NumPyClient):
            def __init__(self, node):
                self.node = node

            def get_parameters(self, config):
                return offer(self.node)

            def fit(self, parameters, config):
                network.trained.append((network.round, self.node))
                return *fit(self.node, parameters), {}

        self.app = ClientApp(lambda context: Client(context.node_id).to_client(), [secaggplus_mod])

    def get_node_ids(self):
        return list(self.online)

    def send_and_receive(self, messages, timeout=None):
        replies = [self.answer(message) for message in messages]
        return [reply for reply in replies if reply is not None]

    def answer(self, message):
        node = message.metadata.dst_node_id
        message.content = RecordDict({k: type(v)(dict(v)) for k, v in message.content.items()})
        told = dict(message.content.config_records.get(RECORD_KEY_CONFIGS, {}))
        stage = told.get(Key.STAGE)
        if stage == Stage.SETUP:
            self.told.append((self.round, node, told))
        if stage == Stage.UNMASK:
            self.sums[self.round].add(frozenset(told[Key.ACTIVE_NODE_ID_LIST]))
        context = self.contexts.setdefault(node, Context(1, node, {}, RecordDict(), {}))
        try:
            reply = self.app(message, context)
        except Exception as error:
            reply = Message(Error(0, repr(error)), reply_to=message)
        return self.tamper(node, stage, reply)

    def train(self, workflow, rounds, start=(0.0,), before=lambda round: None, **options):
        """Return the global model at the start, and after each round."""
        models = []

        def evaluate(round, model, _):
            models.append(model)
            self.round = round + 1
            before(self.round)

        if start is not None:
            options["initial_parameters"] = ndarrays_to_parameters(list(map(np.atleast_1d, start)))
        strategy = FedAvg(fraction_evaluate=0, evaluate_fn=evaluate, **options)
        context = LegacyContext(Context(1, 1, {}, RecordDict(), {}), ServerConfig(rounds), strategy)
        DefaultWorkflow(fit_workflow=workflow)(self, context)
        assert context.strategy is strategy
        return models
