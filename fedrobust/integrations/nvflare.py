"""A robust aggregator for NVFlare: FedAvg, ScatterAndGather and swarm learning."""

import re
from collections.abc import Iterable
from typing import Any

from fedrobust import RoundResult, Verdict
from fedrobust.integrations import _needs

with _needs("nvflare", "nvflare"):
    from nvflare.apis.event_type import EventType
    from nvflare.apis.fl_constant import ReturnCode
    from nvflare.app_common.aggregators.model_aggregator import ModelAggregator
    from nvflare.app_common.app_constant import AppConstants
    from nvflare.app_common.app_event_type import AppEventType

    from fedrobust.integrations._nvflare import (
        Buckets,
        Frozen,
        OnRound,
        OverridableProperty,
        Policy,
        Rounds,
        Sketching,
        as_collection,
        check_error_option,
        controller_of,
        ignore_result_errors,
        model_in,
        name_of,
        site_of,
        warn,
    )

__all__ = ["RobustAggregator"]


class RobustAggregator(ModelAggregator):  # type: ignore[misc]
    """Pass it as a recipe's or a workflow's aggregator. Sites may send full models or differences.

    NVFlare rebuilds it from these arguments, so all must be plain values. The sites can read them.

    Args:
        byzantine: The most hostile sites in a round: a count, or a fraction of those that answer.
        rule: A rule's name.
        buckets: As in `fedrobust.Aggregator`.
        seed: Fixes the random choices of this object alone. It is never written to a job.
        history: Whether a solver also weighs sites by their past rounds.
        trusted: The names of sites that are known to be honest.
        log: A file on the server to append each round to, for `fedrobust report`.
        sketch: As in `fedrobust.Aggregator`.
        frozen: The keys of the arrays to pin, `()` for none, or "auto".
        low_rank: Whether to judge and average LoRA factors as their products.
        exclude_vars: A regular expression for the keys to leave out of the aggregate. A FedAvg
            recipe's own is honoured too, and so are its `aggregation_weights`.
        seed_file: A file on the server whose content fixes the random choices.
        ignore_result_error: Whether the job goes on when a site reports an error. It sets the
            server workflow's option of that name, which NVFlare's recipes do not offer.
        observe: Whether to judge, warn and log as usual, but return NVFlare's own average.
        excluded: The names of sites whose results are dropped. They use up no budget.
        on_round: A function that gets each round's `RoundResult`, or its name, as in
            "monitor:on_round". A job holds only the name, so the server must be able to import it.

    Attributes:
        verdicts: What became of each site's result in the last round.

    Raises:
        ValueError: If an option is out of range, or cannot work with another.
        TypeError: If an argument has the wrong type.
        ImportError: If this version of NVFlare lacks something that an option needs.

    Examples:
        >>> RobustAggregator(byzantine=1, trusted=["site-1"]).byzantine
        1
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
        frozen: Frozen = "auto",
        low_rank: bool = False,
        exclude_vars: str | None = None,
        seed_file: str | None = None,
        ignore_result_error: bool = False,
        observe: bool = False,
        excluded: list[str] | None = None,
        on_round: OnRound | str | None = None,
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
            observe=observe,
            excluded=excluded,
        )
        policy.check_reference(is_given=False)
        try:
            re.compile(exclude_vars or "")
        except re.error as error:
            raise ValueError(f"exclude_vars is no regular expression: {error}") from None
        if ignore_result_error:
            check_error_option()
        if seed is not None:
            warn(["The sites could read a job's seed, so a job gets none; use seed_file for that."])
        if not (on_round is None or isinstance(on_round, str) or callable(on_round)):
            raise TypeError(f"on_round must be a function or its name, got {on_round!r}")
        self._private_on_round = on_round
        self.on_round = name_of(on_round) if callable(on_round) else on_round
        if on_round is not None and self.on_round is None:
            warn(["A job cannot name this on_round, so it gets none; define it in a module."])

        # NVFlare writes to the job each attribute that is named after an argument.
        self.rule = rule
        self.buckets = buckets
        self.history = history
        self.log = None if log is None else str(log)
        self.sketch = sketch
        self.low_rank = low_rank
        self.exclude_vars = exclude_vars
        self.seed_file = None if seed_file is None else str(seed_file)
        self.ignore_result_error = ignore_result_error
        self.verdicts: dict[Any, Verdict] = {}
        self._private_seed = seed
        self._started: Rounds | None = None
        self._adopt(policy)

    @property
    def seed(self) -> int | None:
        """The seed that it was given."""
        return self._private_seed

    @OverridableProperty
    def last(self) -> RoundResult | None:
        """The latest round's result, as `on_round` gets it, or None before the first."""
        return None if self._started is None else self._started.defence.reporter.last

    def configure(
        self,
        *,
        byzantine: int | float | None = None,
        trusted: Iterable[str] | None = None,
        frozen: Frozen | None = None,
        observe: bool | None = None,
        excluded: Iterable[str] | None = None,
    ) -> None:
        """Change these options from the open round on. The history is kept.

        Raises:
            ValueError: If one is out of range. Nothing has changed then.
        """
        policy = self._policy.changed(
            byzantine=byzantine, trusted=trusted, frozen=frozen, observe=observe, excluded=excluded
        )
        self._adopt(policy)

    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        """Follow the job: NVFlare calls this."""
        super().handle_event(event_type, fl_ctx)
        if event_type == EventType.START_RUN:
            self._start(fl_ctx)
        if event_type == AppEventType.ROUND_STARTED and self.ignore_result_error:
            self._ignore_result_errors(fl_ctx)
        if event_type == AppEventType.BEFORE_TRAIN_TASK:
            task = fl_ctx.get_prop(AppConstants.TRAIN_SHAREABLE)
            self._rounds.global_model = task and task.get("DXO", {}).get("data")
        if event_type == AppEventType.BEFORE_CONTRIBUTION_ACCEPT and fl_ctx.get_peer_context():
            self._rounds.note(fl_ctx.get_peer_context().get_identity_name())

    def accept(self, shareable: Any, fl_ctx: Any) -> bool:
        """Keep a site's first result for this round, as ScatterAndGather and a swarm hand it in."""
        self.fl_ctx = fl_ctx
        rounds = self._rounds
        current = fl_ctx.get_prop(AppConstants.CURRENT_ROUND)
        if rounds.round not in (None, current):  # The last round was never aggregated.
            rounds.clear()
        rounds.round = current
        known = fl_ctx.get_prop(AppConstants.GLOBAL_MODEL)
        if known:
            rounds.global_model = known.get("weights")

        site = site_of(shareable, fl_ctx)
        if site is None:
            warn(["Refused a result whose sender NVFlare does not vouch for."])
            return False
        made_for = shareable.get_cookie(AppConstants.CONTRIBUTION_ROUND)
        if current is not None and made_for not in (None, current):
            rounds.refuse(site, f"late: the result is for another round than {current}")
            return False
        rounds.note(site)
        try:
            if shareable.get_return_code() != ReturnCode.OK:
                return False
            result, parts = model_in(shareable)
        except Exception:  # A site's result may make NVFlare's reader raise anything.
            return False
        return rounds.add(site, result, parts)

    def aggregate(self, fl_ctx: Any) -> Any:
        """Return the robust aggregate, as ScatterAndGather and a swarm take it."""
        parts = self._rounds.usual_parts()
        if not parts:
            return super().aggregate(fl_ctx)
        self.fl_ctx = fl_ctx
        return as_collection(self.aggregate_model().params, parts)

    def accept_model(self, model: Any) -> None:
        """Keep a site's first result, as FedAvg hands it in. That sets its `client_name`."""
        self._rounds.add((model.meta or {}).get("client_name"), model)

    def aggregate_model(self) -> Any:
        """Return the robust aggregate. If too few results are usable, it changes nothing."""
        rounds = self._rounds
        patterns = [self.exclude_vars]
        if self.fl_ctx:
            rounds.round = self.fl_ctx.get_prop(AppConstants.CURRENT_ROUND)
            controller = controller_of(self, self.fl_ctx)
            patterns.append(getattr(controller, "exclude_vars", None))
            rounds.aggregation_weights = getattr(controller, "aggregation_weights", None) or {}
        rounds.exclude_vars = [re.compile(pattern) for pattern in patterns if pattern]
        model, merged = rounds.close()
        rounds.round = None
        self.verdicts = merged.verdicts
        return model

    def reset_stats(self) -> None:
        """Drop the round's results. The history stays."""
        self._rounds.clear()

    @property
    def _rounds(self) -> Rounds:
        """The files are the server's, so they are not opened where the job is written."""
        if self._started is None:
            self._started = Rounds(
                self._policy, self._private_seed, self.seed_file, self.log, self._private_on_round
            )
        return self._started

    def _start(self, fl_ctx: Any) -> None:
        try:
            self._rounds.clear()
        except (OSError, ValueError) as error:  # NVFlare would only log an exception, and go on.
            self.system_panic(f"fedrobust: {error}", fl_ctx)

    def _ignore_result_errors(self, fl_ctx: Any) -> None:
        try:
            is_set = ignore_result_errors(controller_of(self, fl_ctx))
        except ImportError as error:  # NVFlare would only log it.
            self.system_panic(f"fedrobust: {error}", fl_ctx)
            return
        if not is_set:
            said = "ignore_result_error has no effect: this workflow has no such option."
            warn(self._rounds.defence.reporter.once([said]))

    def _adopt(self, policy: Policy) -> None:
        if self._started is not None:
            self._started.defence.adopt(policy)
        self._policy = policy
        self.byzantine = policy.byzantine
        self.trusted = sorted(map(str, policy.trusted)) or None
        self.observe = policy.observe
        self.excluded = sorted(map(str, policy.excluded)) or None
        self.frozen = policy.frozen if policy.frozen == "auto" else list(policy.frozen)
