"""One round of results after another, in NVFlare's terms."""

import logging
import math
import pkgutil
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from nvflare.apis.fl_constant import FLMetaKey
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType

from fedrobust.integrations._defence import Defence, Merged, Reply
from fedrobust.integrations._metrics import Claims
from fedrobust.integrations._nvflare.adapters import as_changes, as_whole, factors_in
from fedrobust.integrations._nvflare.average import differs_only_in_keys, plain_average
from fedrobust.integrations._nvflare.metrics import mean_metrics
from fedrobust.integrations._reporting import OnRound
from fedrobust.rounds.policy import Policy
from fedrobust.rounds.warnings import EXCLUDED
from fedrobust.rules.round import ClientId


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        logging.getLogger("fedrobust.integrations.nvflare").warning("fedrobust: %s", sentence)


class Rounds:
    """Keeps the open round's results, and the defence that judges them.

    Attributes:
        global_model: What the sites were last sent, if that is known.
        exclude_vars, aggregation_weights: As in NVFlare's own average.
    """

    def __init__(
        self,
        policy: Policy,
        seed: int | None,
        seed_file: str | None,
        log: str | None,
        on_round: OnRound | str | None,
    ) -> None:
        if seed_file is not None:
            seed = int.from_bytes(Path(seed_file).read_bytes().strip()[:64])
        if isinstance(on_round, str):
            on_round = _imported(on_round)
        self.defence = Defence(policy, seed=seed, log=log, has_reference=False, on_round=on_round)
        self.global_model: Any = None
        self.exclude_vars: list[re.Pattern[str]] = []
        self.aggregation_weights: Mapping[str, float] = {}
        self.round: int | None = None
        self.clear()

    def clear(self) -> None:
        self._results: dict[ClientId, Any] = {}  # None for a site that sent nothing usable
        self._refused: dict[ClientId, str] = {}
        self._parts: Counter[tuple[str, ...]] = Counter()

    def note(self, site: ClientId) -> None:
        """Some results, such as errors, never reach the aggregator."""
        self._results.setdefault(site, None)

    def refuse(self, site: ClientId, reason: str) -> None:
        self._refused[site] = reason
        if self._results.get(site) is None:
            self._results.pop(site, None)

    def add(self, site: ClientId | None, result: Any, parts: Iterable[str] = ()) -> bool:
        """Keep a site's first result, and return whether this was it."""
        site = site or f"result {len(self._results) + 1}"
        if self._results.get(site) is not None:
            self.refuse(site, "duplicate: this site has already submitted")
            return False
        self._results[site] = result
        self._parts[tuple(parts)] += 1
        return True

    def usual_parts(self) -> tuple[str, ...]:
        """Return the names in the collection that most sites sent, if they sent one."""
        return max(self._parts, key=self._parts.__getitem__, default=())

    def close(self) -> tuple[Any, Merged]:
        """Return the aggregate, which changes nothing if too few results are usable."""
        results = dict(sorted(self._results.items(), key=lambda entry: str(entry[0])))
        excluded = [site for site in results if self.defence.excludes(site)]
        results = {site: own for site, own in results.items() if site not in excluded}
        refused = self._refused | dict.fromkeys(excluded, EXCLUDED)
        self.clear()  # Swarm learning never resets its aggregator.
        kinds = Counter(own.params_type or ParamsType.FULL for own in results.values() if own)
        kind = kinds.most_common(1)[0][0] if kinds else ParamsType.DIFF
        replies = {site: self._reply(site, result, kind) for site, result in results.items()}
        is_known = isinstance(self.global_model, Mapping)
        self.defence.model = self._included(self.global_model) if is_known else None
        are_changes = kind != ParamsType.FULL
        sent = replies
        factors = {}
        if are_changes and self.defence.policy.low_rank and is_known:
            factors = factors_in(self.defence.model)
            replies = {site: as_whole(reply, factors) for site, reply in replies.items()}
        merged = self.defence.merge(self.round, replies, are_changes=are_changes, refused=refused)

        model = merged.model
        if factors and model is not None:
            model = as_changes(model, factors)
        rejected = merged.rejected
        counted = {site: reply for site, reply in replies.items() if site not in rejected}
        if self.defence.policy.observe:
            counted = {site: own for site, own in sent.items() if not isinstance(own.content, str)}
            model = plain_average(counted.values()) or model
        elif self.defence.is_idle:
            # NVFlare's own average also takes counters for numbers, and sites with other keys.
            counted |= _with_other_keys(replies, model or self.defence.model or {}, rejected)
            model = plain_average(counted.values()) or model
        claims: Claims = {}
        for site, reply in counted.items():
            own = results[site].metrics
            claims[site] = Reply(reply.examples, own if isinstance(own, Mapping) else None)
        metrics, said = mean_metrics(claims, self.defence.attackers(len(results)))
        warn(merged.notices + self.defence.reporter.once(said))
        if model is None:
            return FLModel(ParamsType.DIFF, params={}), merged
        meta = _Meta(merged.diagnostics(reasons=True))
        return FLModel(kind, params=model, metrics=metrics or None, meta=meta), merged

    def _reply(self, site: ClientId, result: Any, kind: Any) -> Reply:
        if result is None or not isinstance(result.params, Mapping):
            return Reply(None, "it sent an error, or no dict of arrays")
        if (result.params_type or ParamsType.FULL) != kind:
            return Reply(None, f"it sent {result.params_type}, but most sites sent {kind}")
        arrays = self._included(result.params)
        try:  # NVFlare may have left large tensors on disk.
            for key, value in arrays.items():
                arrays[key] = value.materialize() if hasattr(value, "materialize") else value
        except Exception as error:  # A site's file may make the loader raise anything.
            return Reply(None, f"its tensors cannot be loaded: {error!r}")
        return Reply(_steps(result) * self.aggregation_weights.get(str(site), 1.0), arrays)

    def _included(self, params: Mapping[Any, Any]) -> dict[Any, Any]:
        included = {}
        for key, value in params.items():
            name = str(key[-1] if isinstance(key, tuple) and key else key)  # as in parts.py
            if not any(pattern.search(name) for pattern in self.exclude_vars):
                included[key] = value
        return included


class _Meta(dict[str, Any]):
    """NVFlare sends an aggregate's meta on to every site. So each site's weight can be looked up
    here, on the server, but is not listed, copied or saved.
    """

    def __init__(self, diagnostics: dict[str, Any]) -> None:
        super().__init__({"fedrobust/rejected": diagnostics["fedrobust/rejected"]})
        self._private = diagnostics

    def __missing__(self, key: str) -> Any:
        return self._private[key]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self._private

    def get(self, key: str, default: Any = None) -> Any:
        return super().get(key, self._private.get(key, default))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self.items()),)


def _imported(name: str) -> OnRound:
    try:
        function: OnRound = pkgutil.resolve_name(name)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(f"on_round={name!r} cannot be imported on the server: {error}") from None
    return function


def name_of(function: Any) -> str | None:
    """Return the name by which a server can import the function, if it has one."""
    name = f"{getattr(function, '__module__', '')}:{getattr(function, '__qualname__', '')}"
    with suppress(ValueError):
        if not name.startswith("__main__:") and _imported(name) is function:
            return name
    return None


def _with_other_keys(
    replies: dict[ClientId, Reply], model: Mapping[Any, Any], rejected: Iterable[ClientId]
) -> dict[ClientId, Reply]:
    """Return the rejected replies whose one fault is their set of keys."""
    found = {}
    for site in rejected:
        arrays = replies[site].content
        if isinstance(arrays, Mapping) and differs_only_in_keys(arrays, model):
            found[site] = replies[site]
    return found


def _steps(result: Any) -> float:
    """As in NVFlare, whatever is no positive number counts as one step."""
    steps = (result.meta or {}).get(FLMetaKey.NUM_STEPS_CURRENT_ROUND)
    try:
        number = float(steps)  # type: ignore[arg-type]
    except (OverflowError, RuntimeError, TypeError, ValueError):
        return 1.0
    return number if 0 < number < math.inf else 1.0
