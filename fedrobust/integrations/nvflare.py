"""A robust aggregator for NVFlare's FedAvg recipes."""

import logging
from collections import Counter
from collections.abc import Mapping
from typing import Any

from fedrobust.integrations import _needs
from fedrobust.integrations._defence import Defence, Reply
from fedrobust.integrations._metrics import Claims, combined, credible, weighted_means
from fedrobust.rounds.policy import Buckets, Policy, Sketching
from fedrobust.rules.rule import ClientId

with _needs("nvflare", "nvflare"):
    from nvflare.apis.fl_constant import FLMetaKey
    from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
    from nvflare.app_common.aggregators.model_aggregator import ModelAggregator
    from nvflare.app_common.app_constant import AppConstants
    from nvflare.app_common.app_event_type import AppEventType

__all__ = ["RobustAggregator"]


class RobustAggregator(ModelAggregator):  # type: ignore[misc]
    """Pass it as a FedAvg recipe's `aggregator`. The sites may send full models or differences.

    NVFlare rebuilds it on the server from these arguments, so all must be plain values.

    Args:
        byzantine: The most hostile sites in a round: a count, or a fraction of those that answer.
        rule: A rule's name.
        buckets: As in `fedrobust.Aggregator`.
        seed: Fixes the random choices. Keep it from the sites, or leave it out.
        history: Whether a solver also weighs sites by their past rounds.
        trusted: The names of sites that are known to be honest.
        log: A file on the server to append each round to, for `fedrobust report`.
    """

    def __init__(
        self,
        byzantine: int | float,
        rule: str = "filter",
        buckets: Buckets = "auto",
        seed: int | None = None,
        history: bool = True,
        trusted: list[str] | None = None,
        log: str | None = None,
        sketch: Sketching = "auto",
        frozen: Any = "auto",
        low_rank: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(rule, str):
            raise TypeError("NVFlare writes the job as JSON, so rule must be a name")
        policy = Policy.of(
            byzantine=byzantine,
            rule=rule,
            buckets=buckets,
            history=history,
            trusted=trusted,
            sketch=sketch,
            frozen=frozen,
            low_rank=low_rank,
        )
        self._defence = Defence(policy, seed=seed, log=log, has_reference=False)
        self.sketch, self.frozen, self.low_rank = sketch, frozen, low_rank
        self.byzantine, self.rule, self.buckets = policy.byzantine, rule, buckets
        self.seed, self.history = seed, history
        self.trusted = None if trusted is None else sorted(map(str, trusted))
        self.log = None if log is None else str(log)
        self._results: dict[ClientId, Any] = {}
        self._heard: set[ClientId] = set()
        self._global: Any = None

    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        super().handle_event(event_type, fl_ctx)
        if event_type == AppEventType.BEFORE_TRAIN_TASK:
            task = fl_ctx.get_prop(AppConstants.TRAIN_SHAREABLE)
            self._global = task and task.get("DXO", {}).get("data")
        if event_type == AppEventType.BEFORE_CONTRIBUTION_ACCEPT and fl_ctx.get_peer_context():
            self._heard.add(fl_ctx.get_peer_context().get_identity_name())  # Some go no further.

    def accept_model(self, model: Any) -> None:
        """Keep a site's first result until the round ends."""
        site = (model.meta or {}).get("client_name", f"result {len(self._results) + 1}")
        self._results.setdefault(site, model)

    def aggregate_model(self) -> Any:
        """Return the robust aggregate. If too few results are usable, it changes nothing."""
        kinds = Counter(result.params_type or ParamsType.FULL for result in self._results.values())
        kind = kinds.most_common(1)[0][0] if kinds else ParamsType.DIFF
        sites = sorted(self._heard | self._results.keys(), key=str)
        replies = {site: _reply(self._results.get(site), kind) for site in sites}
        is_full = kind == ParamsType.FULL
        self._defence.model = self._global
        round = self.fl_ctx and self.fl_ctx.get_prop(AppConstants.CURRENT_ROUND)
        merged = self._defence.merge(round, replies, are_changes=not is_full)
        claims: Claims = {
            site: Reply(replies[site].examples, dict(result.metrics))
            for site, result in self._results.items()
            if site not in merged.rejected and isinstance(result.metrics, Mapping)
        }
        attackers = self._defence.attackers(len(sites))
        metrics, said = combined(credible(claims, attackers), attackers, weighted_means)
        for sentence in merged.notices + self._defence.reporter.once(said):
            logging.getLogger(__name__).warning("fedrobust: %s", sentence)
        if merged.model is None:
            return FLModel(ParamsType.DIFF, params={})
        meta = merged.diagnostics(reasons=True)
        return FLModel(kind, params=merged.model, metrics=metrics or None, meta=meta)

    def reset_stats(self) -> None:
        """Drop the round's results. The history stays."""
        self._results, self._heard = {}, set()


def _reply(result: Any, kind: Any) -> Reply:
    if result is None or not isinstance(result.params, Mapping):
        return Reply(None, "it sent an error, or no dict of arrays")
    if (result.params_type or ParamsType.FULL) != kind:
        return Reply(None, f"it sent {result.params_type}, but most sites sent {kind}")
    try:  # NVFlare may have left large tensors on disk.
        arrays = {
            key: value.materialize() if hasattr(value, "materialize") else value
            for key, value in result.params.items()
        }
    except Exception as error:  # A site's file may make the loader raise anything.
        return Reply(None, f"its tensors cannot be loaded: {error!r}")
    steps = (result.meta or {}).get(FLMetaKey.NUM_STEPS_CURRENT_ROUND)
    return Reply(1 if steps is None else steps, arrays)
