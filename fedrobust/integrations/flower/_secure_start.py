"""A vote on the first model, where `DefaultWorkflow` would take that of one random node.

Flower asks that node before any fit workflow runs, and keeps no trace of having done so. Afterwards
a hostile node's model cannot be told from the server's own. So `DefaultWorkflow.__call__` is
wrapped, to see whether the strategy gives a model. For other fit workflows, the run is unchanged.
"""

from abc import ABC, abstractmethod
from functools import cache, wraps
from typing import Any, cast

from flwr.app import Context, Message
from flwr.common import GetParametersIns, MessageTypeLegacy, Parameters
from flwr.server import ClientManager, LegacyContext
from flwr.server.strategy import Strategy
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp import Grid

from fedrobust.integrations._defence import Defence
from fedrobust.integrations.flower._first_model import POLL_SECONDS, chosen, no_offer
from fedrobust.integrations.flower._private_names import compat
from fedrobust.integrations.flower._secure_replies import one_reply_each

_MARK = "fedrobust_model_is_from_one_node"


class Voting(ABC):
    """A fit workflow that has the nodes vote, if the strategy gives no first model."""

    @abstractmethod
    def _vote(self, grid: Grid, context: LegacyContext) -> Parameters | None:
        """Return the model, or None to let one node supply it."""


@cache  # Once is enough.
def watch_default_workflow() -> None:
    run = DefaultWorkflow.__call__

    @wraps(run)
    def watched(self: DefaultWorkflow, grid: Grid, context: Context) -> None:
        if not isinstance(context, LegacyContext):
            return run(self, grid, context)
        stand_in = _StandIn(self.fit_workflow, grid, context)
        context.strategy = cast(Strategy, stand_in)
        try:
            return run(self, grid, context)
        finally:
            stand_in.step_down()

    DefaultWorkflow.__call__ = watched  # type: ignore[method-assign]


def is_from_one_node(context: LegacyContext) -> bool:
    """Whether no vote was held, because the user's own fit workflow hid the one that votes."""
    return bool(getattr(context, _MARK, False))


def mark(context: LegacyContext, *, is_from_one_node: bool) -> None:
    setattr(context, _MARK, is_from_one_node)


def voted(
    grid: Grid, client_manager: ClientManager, defence: Defence, timeout: float | None
) -> Parameters:
    """Ask 2f + 1 nodes through the grid. A proxy would raise alike for its errors and a node's."""
    nodes = [proxy.node_id for proxy in client_manager.sample(defence.policy.least_updates)]
    replies = one_reply_each(grid, [_request(node) for node in nodes], timeout or POLL_SECONDS)
    return chosen([_offer(replies.get(node)) for node in nodes], defence)


class _StandIn:
    """Takes the strategy's place in the context, until it is asked for the first model."""

    def __init__(self, fit_workflow: object, grid: Grid, context: LegacyContext) -> None:
        self._fit_workflow = fit_workflow
        self._grid = grid
        self._context = context
        self._strategy = context.strategy

    def __getattr__(self, name: str) -> Any:
        return getattr(self._strategy, name)

    def step_down(self) -> None:
        if self._context.strategy is cast(Strategy, self):
            self._context.strategy = self._strategy

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        self.step_down()
        parameters = self._strategy.initialize_parameters(client_manager=client_manager)
        if parameters is None and isinstance(self._fit_workflow, Voting):
            parameters = self._fit_workflow._vote(self._grid, self._context)
        mark(self._context, is_from_one_node=parameters is None)
        return parameters


def _request(node: int) -> Message:
    content = compat.getparametersins_to_recorddict(GetParametersIns({}))
    return Message(content, node, MessageTypeLegacy.GET_PARAMETERS, group_id="0")


def _offer(reply: Message | None) -> Parameters:
    if reply is None or reply.has_error():
        return no_offer()
    try:
        return compat.recorddict_to_getparametersres(reply.content, keep_input=True).parameters
    except (KeyError, TypeError, ValueError):
        return no_offer()
