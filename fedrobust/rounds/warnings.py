"""What an operator should hear about a round, and what to do about it.

docs/operators.md lists the codes. They are public, and never change.
"""

from collections.abc import Collection, Sequence
from typing import Any

from fedrobust.checks import CodedWarning
from fedrobust.rules.round import ClientId

_MOST_NAMED = 10
ABOUT_COMPRESSION = ("index_leaves", "quantised_leaves", "packed_leaves")


# Older logs and checkpoints hold only the sentences.
_CODES_BY_START = {
    "The fraction came to 0": "budget_zero",
    "The budget shrank": "budget_shrank",
    "The cap on counts": "counts_capped",
    "More clients look hostile": "over_budget",
    "Client ": "client_shut_out",
    "The reference holds NaN": "reference_not_finite",
    "The reference had no say": "reference_doubted",
    "The global model is kept": "round_void",
}


def code_of(warning: str) -> str:
    if isinstance(warning, CodedWarning):
        return warning.code
    for start, code in _CODES_BY_START.items():
        if warning.startswith(start):
            return code
    return "other"


def subject(warning: str) -> str:
    """Return the words before the colon, which stay the same from round to round."""
    if warning.startswith("Client "):  # Its id may hold a colon.
        return warning.rpartition(": ")[0]
    return warning.partition(":")[0]


def listed(items: Sequence[Any]) -> str:
    shown = ", ".join(map(str, items[:_MOST_NAMED]))
    more = len(items) - _MOST_NAMED
    return f"{shown} and {more} more" if more > 0 else shown


def _clients(clients: Collection[ClientId]) -> str:
    return listed(sorted(repr(client)[:100] for client in clients))


REFERENCE_NOT_FINITE = CodedWarning(
    "reference_not_finite",
    "The reference holds NaN or infinity: the round went on without it. Check the server's own "
    "training step.",
)
RESTARTED = CodedWarning(
    "actor_restarted",
    "The aggregator restarted during this round: updates that it had accepted but not saved are "
    "missing, unless they were sent again. Compare result.clients with those that you expect.",
)


def sketch_skipped(is_unsupported: bool) -> CodedWarning:
    cause = "at this size it would save no time"
    if is_unsupported:
        cause = "shards and low_rank=True never use one"
    return CodedWarning(
        "sketch_skipped",
        f"The sketch sat out: {cause}, so the round was exact. Leave out sketch=True.",
    )


EXCLUDED = "excluded: the operator has shut this client out"
OBSERVE_LATE = CodedWarning(
    "observe_late",
    "The result is not quite the undefended one: updates were averaged into buckets under capped "
    "counts before observe=True was set. The next round will be exact.",
)
HISTORY_UNMATCHED = CodedWarning(
    "history_unmatched",
    "The loaded history matches no client of this round: all start without a record. If the "
    "clients have new ids since the restart, give them lasting ones; in Flower, use names=.",
)
_SIGNS = {
    "far": "lies {:.1f} honest radii out, and has been far out for several rounds",
    "opposed": "has pulled against the others for several rounds",
    "turned": "has turned to point the opposite way from its own past updates",
    "risen": "has moved further from the others than it used to lie",
}


def gross_fault(clients: Sequence[ClientId], distance: float) -> CodedWarning:
    who = f"Client {clients[0]!r}" if len(clients) == 1 else f"The bucket of {_clients(clients)}"
    return CodedWarning(
        "gross_fault",
        f"{who} sent a grossly faulty update: it lies {distance:.3g} honest radii out. Check "
        f"its hardware and code, or shut it out with excluded=.",
    )


def lasting_fault(client: ClientId, sign: str, distance: float) -> CodedWarning:
    return CodedWarning(
        "lasting_fault",
        f"Client {client!r} looks faulty: it {_SIGNS[sign].format(distance)}. Check its labels "
        f"and code, or shut it out with excluded=. It may just hold unusual data.",
    )


def excluded_late(clients: Collection[ClientId]) -> CodedWarning:
    return CodedWarning(
        "excluded_late",
        f"Exclusion had to wait: the round's buckets already held {_clients(clients)}. It "
        f"applies from the next round.",
    )


def excluded_unmatched(clients: Collection[ClientId]) -> CodedWarning:
    return CodedWarning(
        "excluded_unmatched",
        f"An exclusion has missed: the round holds {_clients(clients)}, whose id is a number in "
        f"one place and text in the other. Write it in excluded= as it is submitted.",
    )


def budget_zero(fraction: float, clients: int) -> CodedWarning:
    return CodedWarning(
        "budget_zero",
        f"The fraction came to 0 attackers: byzantine={fraction:g} of {clients} clients leaves the "
        f"plain mean, which one attacker can move anywhere. Wait for 3 clients or more, or give "
        f"byzantine as a count.",
    )


def budget_shrank(usable: int, budget: int, attackers: int, overlong: int) -> CodedWarning:
    return CodedWarning(
        "budget_shrank",
        f"The budget shrank: {usable} usable updates or buckets can withstand {budget} attackers, "
        f"not {attackers}. So any that was far longer than an honest one got no weight, which "
        f"struck {overlong}. Mend what any rejections name, or collect more updates.",
    )


def counts_capped(client: ClientId, claimed: float, capped: float) -> CodedWarning:
    return CodedWarning(
        "counts_capped",
        f"The cap on counts changed the weights a lot: client {client!r} claimed {claimed:.0%} of "
        f"the samples, and counts for {capped:.0%}. If you know that large clients are honest, "
        f"name them in trusted=.",
    )


def over_budget(far: int, size: int, attackers: int) -> CodedWarning:
    return CodedWarning(
        "over_budget",
        f"More clients look hostile than the budget allows: {far} of {size} lie far from the "
        f"rest, and it covers {attackers}, so the aggregate may be theirs. Raise byzantine, or "
        f"find out why they differ.",
    )


def client_shut_out(client: ClientId, rounds: int) -> CodedWarning:
    return CodedWarning(
        "client_shut_out",
        f"Client {client!r} is shut out: it has had next to no weight for {rounds} rounds. It may "
        f"be hostile, or hold data that no other has. If you know that it is honest, name it in "
        f"trusted=.",
    )


def trusted_absent(trusted: Collection[ClientId]) -> CodedWarning:
    return CodedWarning(
        "trusted_absent",
        f"No trusted client took part: there is no usable update from {_clients(trusted)}. If an "
        f"id has changed, name the new one in trusted=.",
    )


def trusted_late(clients: Collection[ClientId]) -> CodedWarning:
    return CodedWarning(
        "trusted_late",
        f"Some trust begins with the next round: this round's buckets were dealt before "
        f"{_clients(clients)} became trusted.",
    )


def changes_discarded(leaves: Sequence[str], clients: Collection[ClientId]) -> CodedWarning:
    whose = f"from client {_clients(clients)}" if clients else "from a few clients"
    return CodedWarning(
        "changes_discarded",
        f"Changes to frozen leaves were discarded: those to {listed(leaves)}, {whose}. The other "
        f"clients left each of these as it was. If the changes are honest, as to a site's own "
        f"head, pass frozen=() or only the leaves to pin, under a rule that takes a weighted mean. "
        f"A site whose change is large must also be in trusted=, or it loses weight.",
    )


def pattern_restored(leaves: Sequence[str]) -> CodedWarning:
    return CodedWarning(
        "pattern_restored",
        f"Some values were replaced: in {listed(leaves)}, a few clients sent negative values where "
        f"the rest sent none, or broke a tie between two leaves. If that is honest, name those "
        f"clients in trusted=.",
    )


def frozen_skipped(leaves: Sequence[str]) -> CodedWarning:
    return CodedWarning(
        "frozen_skipped",
        f"Some leaves in frozen= were not pinned: no majority sent the same values for "
        f"{listed(leaves)}, so those were aggregated like the others. Freeze them on the clients, "
        f"or take them out of frozen=.",
    )


def about_indices(leaves: Sequence[str]) -> list[CodedWarning]:
    if not leaves:
        return []
    warning = CodedWarning(
        "index_leaves",
        f"Some integer leaves look like top-k indices: {listed(leaves)}. Values are combined by "
        f"their place in the array, not by such an index, so the aggregate would be meaningless. "
        f"Send each layer as a dense or sparse array of its full shape.",
    )
    return [warning]


def about_scales(leaves: Sequence[str]) -> list[CodedWarning]:
    if not leaves:
        return []
    warning = CodedWarning(
        "quantised_leaves",
        f"The updates look quantised with a scale for each client: they hold integers, and "
        f"differ in {listed(leaves)}. Codes and scales are judged and averaged apart, which is "
        f"wrong unless the clients share one scale. Decode each update to floats first.",
    )
    return [warning]


def about_codes(leaves: Sequence[str]) -> list[CodedWarning]:
    if not leaves:
        return []
    warning = CodedWarning(
        "quantised_leaves",
        f"Most clients sent integers where the model has floats: in {listed(leaves)}. Those are "
        f"taken as the values themselves, without any scale. Decode each update to floats first.",
    )
    return [warning]


def about_packing(leaves: Sequence[str]) -> list[CodedWarning]:
    if not leaves:
        return []
    warning = CodedWarning(
        "packed_leaves",
        f"Some integer leaves look like packed bits: {listed(leaves)}. Each word is combined as "
        f"one number, so the aggregate would be meaningless. Unpack each update to floats first.",
    )
    return [warning]


def round_void(cause: object, *, is_observed: bool = False) -> CodedWarning:
    if is_observed:
        return CodedWarning("round_void", f"A defence would have kept the global model: {cause}.")
    return CodedWarning("round_void", f"The global model is kept for this round: {cause}.")


def round_unjudged(round: int, method: str) -> CodedWarning:
    return CodedWarning(
        "round_unjudged",
        f"A round was not defended: the global model changed in round {round}, but the server "
        f"never gave the replies to {method}. Call that, or robust_average in your own method.",
    )
