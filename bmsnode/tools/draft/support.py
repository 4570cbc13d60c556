"""This module lets a guess stay sure only if the DBC supports it.

The other steps look for something that speaks against a guess. No list of such things is complete, because every DBC
has its own habits. This step asks the opposite question: does the DBC say that the signal is the battery's, and is all
of its name understood? Where the DBC is silent, the guess becomes doubtful.

A draft is of no use without the main readings, and their names are seldom misleading. So a main reading without support
becomes doubtful only if another signal has the same reading with support.
"""

from collections.abc import Sequence, Set

from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import EXTREMES, OTHER_DEVICES, Evidence, describe_unknown_word
from bmsnode.tools.draft.guess import SERIES_ROLES, Guess, Guesses, is_main_reading, sure_role

# A name with one of these tags is about a battery, or about something that only a battery has.
_BATTERY_TAGS = frozenset(
    ("pack", "cell", "bms", "monitor", "soc", "soh", "dod", "capacity", "balance", "precharge", "isolation")
)
# A counter, a checksum and an index are right in any message. A series is judged as a whole, by `series`.
_EXEMPT_ROLES = ("counter", "checksum", "index", *SERIES_ROLES)


def doubt_unsupported_guesses(signals: Sequence[Evidence], guesses: Guesses, *, is_whole_file: bool) -> None:
    """Doubt each sure guess that has too little support. `is_whole_file` says that the DBC has no other signals."""
    sure = [evidence for evidence in signals if sure_role(evidence.key, guesses)]
    battery_messages = {evidence.message.name for evidence in sure if _shows_battery(evidence, guesses[evidence.key])}
    # A file that is all about one battery need not name that battery.
    if is_whole_file and not any(evidence.message.senders for evidence in signals):
        battery_messages |= {found.message.name for found in sure if not found.message_tags & OTHER_DEVICES}

    judged = [evidence for evidence in sure if guesses[evidence.key].role not in _EXEMPT_ROLES]
    objections = {evidence.key: _objection(evidence, guesses[evidence.key], battery_messages) for evidence in judged}
    # The lowest cell's SOC is no substitute for the pack's.
    substitutes = [found for found in judged if not objections[found.key] and not _is_extreme_share(found)]
    supported_roles = {guesses[evidence.key].role for evidence in substitutes}

    for key, objection in objections.items():
        guess = guesses[key]
        is_needed = is_main_reading(guess.role) and guess.role not in supported_roles
        if objection and not is_needed:
            guess.doubt(objection)


def _objection(evidence: Evidence, guess: Guess, battery_messages: Set[str]) -> str | None:
    """Return what a guess lacks, or None if the DBC supports it."""
    if evidence.message.name not in battery_messages:
        return "nothing in its message says that it is the battery's"
    if "service" in evidence.message_tags:
        return "it is in a message for debugging"

    # A flag such as XyzOk is healthy at 1, whatever Xyz is. Each estimate of the pack's SOC has a name of its own.
    may_have_any_word = guess.role == "healthy" or evidence.name.tags >= {"pack", "soc"}
    if evidence.strange_words and not may_have_any_word:
        return describe_unknown_word(evidence.strange_words)

    comment_tags = evidence.comment.tags
    devices_in_comment = (comment_tags - evidence.name.tags) & OTHER_DEVICES
    is_for_charger = guess.role.startswith("charge_")
    if devices_in_comment and not comment_tags & _BATTERY_TAGS and not is_for_charger:
        return "its comment speaks of another device"
    if guess.role == "soh_percent" and comment_tags & {"contactor", "fet"}:
        return "its comment speaks of a switch"
    return None


def _is_extreme_share(evidence: Evidence) -> bool:
    """Return whether a signal has the SOC or the SOH of the highest or the lowest cell."""
    return bool(evidence.name.tags & {"soc", "soh"} and evidence.name.tags & EXTREMES)


def _shows_battery(evidence: Evidence, guess: Guess) -> bool:
    """Return whether a signal shows that its message is a battery's."""
    is_permission = guess.role.endswith("_enabled") and "enable" in evidence.name.tags
    if guess.role.startswith("cell") or "_limit_" in guess.role or is_permission:
        return True
    if (evidence.comment.tags | evidence.message_comment.tags) & _BATTERY_TAGS:
        return True
    names = (evidence.signal.name, evidence.message.name, *evidence.message.senders)
    return any(words.owner_tags(name) & _BATTERY_TAGS for name in names)
