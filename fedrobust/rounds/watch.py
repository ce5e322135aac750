"""The observers: they tell the operator of a round's clients, and change no weight."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array
from fedrobust.rounds import alarm, alerts, warnings
from fedrobust.rounds.cohort import Cohort
from fedrobust.rounds.distances import as_cosines, distances_of
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.policy import Diagnostics
from fedrobust.rounds.values import Values
from fedrobust.rounds.verdicts import kept_shares
from fedrobust.rules.history import MOST_CLIENTS
from fedrobust.rules.round import ClientId, Round

Streaks: TypeAlias = dict[ClientId, int]

_MOST_MOVED_WEIGHT = 0.2  # by the cap on counts
_SHUT_OUT = 0.1  # A client that keeps less of its share than this starts a streak.
_LET_IN = 1 / 3  # One that keeps this much ends it.
_SHUT_OUT_ROUNDS = 20
_MOST_WATCHED = 1024  # clients
_MOST_NAMED = 10  # clients in a round


class Watched(NamedTuple):
    """What the observers hand on to the next round."""

    streaks: Streaks | None = None
    track: alerts.Track | None = None


class Report(NamedTuple):
    """What the observers have found.

    Attributes:
        distances: Each client's, in honest radii.
        needed: The budget that would have covered the updates that look wrong.
    """

    warnings: list[CodedWarning]
    watched: Watched
    distances: Array | None = None
    suspects: Sequence[ClientId] = ()
    needed: int = 0


def observe(
    plan: Plan,
    cohort: Cohort,
    round: Round,
    *,
    seen: Round,
    values: Values,
    weights: Array,
    variance: float,
    past: Watched,
) -> Report:
    """Look at a round.

    Args:
        seen: The round as its rule saw it.
        weights: The buckets' weights.
        variance: The greatest variance under those.
    """
    said = about_attendance(plan, cohort)
    if plan.policy.diagnostics is not Diagnostics.ALL:
        return Report(said, past)
    hostile = alarm.beyond_budget(round, weights, variance, plan.attackers)
    if hostile:
        said.append(warnings.over_budget(hostile, round.size, plan.attackers))
    said += about_counts(cohort)

    bulk, *_ = views = distances_of(round, seen, values.dimension)
    radii = np.max([view.radii for view in views], axis=0)
    marks = [alerts.gross(view.unexplained, view.dimension, past.track) for view in views]
    is_gross = np.any(marks, axis=0)
    streaks = {}
    track = past.track
    lasting = []
    if plan.policy.has_more_rounds:
        streaks = continued_streaks(past.streaks or {}, cohort, cohort.weights(weights))
        said += about_streaks(streaks, cohort)
    if plan.policy.has_more_rounds and 2 < round.size <= MOST_CLIENTS and not round._is_bucketed:
        cosines = as_cosines(values.sampled_products())
        track = alerts.followed(track, round.ids, bulk.unexplained, cosines)
        lasting = [own for own in alerts.lasting(track, round.size) if not is_gross[own.place]]

    bucket_of = cohort.buckets.bucket_of
    farthest = np.argsort(-radii, kind="stable")
    for place in farthest[is_gross[farthest]][:_MOST_NAMED].tolist():
        members = cohort.ids(np.flatnonzero(bucket_of == place))
        said.append(warnings.gross_fault(members, radii[place]))
    for place, sign in lasting[:_MOST_NAMED]:
        said.append(warnings.lasting_fault(round.ids[place], sign, radii[place]))

    is_suspect = is_gross.copy()
    is_suspect[[own.place for own in lasting]] = True
    is_alone = np.bincount(bucket_of) == 1  # Nobody can tell which member spoilt a bucket.
    return Report(
        said,
        Watched(streaks, track),
        cohort.of_their_buckets(radii),
        cohort.ids(np.flatnonzero((is_suspect & is_alone)[bucket_of])),
        needed=max(int(is_suspect.sum()), hostile),
    )


def about_attendance(plan: Plan, cohort: Cohort) -> list[CodedWarning]:
    policy = plan.policy
    said = []
    if policy.byzantine and not plan.attackers:
        said.append(warnings.budget_zero(policy.byzantine, len(cohort.clients)))
    if policy.excluded:
        clients = cohort.ids(np.arange(len(cohort.accepted)))
        present = policy.excluded.intersection(clients)
        if present:
            said.append(warnings.excluded_late(present))
        spellings = set(map(str, policy.excluded - present))
        alike = [client for client in clients if str(client) in spellings]
        if alike:
            said.append(warnings.excluded_unmatched(alike))
    if policy.trusted:
        present = policy.trusted.intersection(cohort.ids(np.arange(len(cohort.accepted))))
        if not present:
            said.append(warnings.trusted_absent(policy.trusted))
        bucketed = present.difference(cohort.ids(np.flatnonzero(cohort.is_trusted)))
        if bucketed:
            said.append(warnings.trusted_late(bucketed))
    return said


def about_counts(cohort: Cohort) -> list[CodedWarning]:
    if cohort.buckets.masses.min() == 1 and cohort.counts.min() == cohort.counts.max():
        return []
    claimed = cohort.counts / cohort.counts.sum()
    # A count that was capped on its way into a bucket stays so, even if the budget has fallen.
    of_buckets = np.bincount(cohort.buckets.bucket_of, cohort.shares[cohort.accepted])
    capped = cohort.weights(of_buckets)[cohort.accepted]
    cuts = claimed - capped
    if cuts.clip(min=0).sum() <= _MOST_MOVED_WEIGHT:
        return []
    most = cuts.argmax()
    client = cohort.clients[cohort.accepted[most]]
    return [warnings.counts_capped(client, claimed[most], capped[most])]


def continued_streaks(past: Streaks, cohort: Cohort, weights: Array) -> Streaks:
    """Return for how many of its rounds in a row each client has had next to no weight."""
    kept = kept_shares(weights, cohort.shares)[cohort.accepted]
    doubtful = np.flatnonzero(kept < _LET_IN)
    streaks = {}
    for client, share in zip(cohort.ids(doubtful), kept[doubtful], strict=True):
        if share < _SHUT_OUT or client in past:
            streaks[client] = past.get(client, 0) + 1
    if past:
        heard = set(cohort.ids(np.arange(len(kept))))
        streaks |= {client: rounds for client, rounds in past.items() if client not in heard}
    longest_first = sorted(streaks.items(), key=lambda streak: -streak[1])
    return dict(longest_first[:_MOST_WATCHED])


def about_streaks(streaks: Streaks, cohort: Cohort) -> list[CodedWarning]:
    long = [client for client, rounds in streaks.items() if rounds >= _SHUT_OUT_ROUNDS]
    if not long:
        return []
    present = set(cohort.clients)
    named = [client for client in long if client in present][:_MOST_NAMED]
    return [warnings.client_shut_out(client, streaks[client]) for client in named]
