"""`receive` rules that a draft offers as comments, as a wrong one would let a stranger's frame drive the pack."""

from collections.abc import Iterator

from bmsnode.protocols.dbc import queries
from bmsnode.tools.draft import words
from bmsnode.tools.draft.battery import DraftBattery
from bmsnode.tools.draft.evidence import Evidence, number

_SWITCHES = {"contactor": ("contactor-close", "contactor-open"), "balance": ("balance-start", "balance-stop")}


def receive_rules(battery: DraftBattery) -> dict[str, list[str]]:
    """The lines of each message."""
    sent = {message.name for message in battery.messages}
    rules: dict[str, list[str]] = {}
    for seen in battery.evidence:
        if seen.message.name not in sent and seen.message.name not in rules and (lines := list(_lines(seen))):
            rules[seen.message.name] = lines
    return rules


def _lines(seen: Evidence) -> Iterator[str]:
    tags, name = seen.name.tags, seen.signal.name
    around = tags | seen.context | {tag for sender in seen.message.senders for tag in words.read(sender).tags}
    is_a_current = seen.unit.quantity == "amp" if seen.unit else "amp" in tags
    is_of_the_mains = {"ac", "input", "mains", "grid"} & set(words.spelt(name))
    if (
        is_a_current
        and "charger" in around
        and not (is_of_the_mains or around & {"limit", "max", "request", "aux", "other"})
    ):
        factor = seen.unit.factor if seen.unit else 1
        amps = name if factor == 1 else f"{name} / {number(factor)}"
        yield f"set: {{current_a: {amps}}}"
        yield "timeout_ms: 3000"
    for subject, (on, off) in _SWITCHES.items():
        if (
            subject in tags
            and around & {"request", "inbound"}
            and not (seen.unknown or tags & {"precharge", "other", "foreign"})
        ):
            labels = {value: words.read(label).tags for label, value in queries.named_values(seen.signal).items()}
            closed = [
                value for value, label in labels.items() if label & {"closed", "true", "enable"} and "not" not in label
            ]
            if closed or (seen.signal.length == 1 and not labels):
                value = number(closed[0]) if closed else "0" if tags & {"open", "disable"} else "1"
                yield f"commands: {{{on}: {name} == {value}, {off}: {name} != {value}}}"
                return
