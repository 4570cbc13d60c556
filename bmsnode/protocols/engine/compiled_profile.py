"""A profile bound to one pack and one set of parameters: checked, and ready to run on any number of nodes."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from bmsnode.expression import FAILURES
from bmsnode.files.document import Document
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.engine.bus_load import BusTiming
from bmsnode.protocols.engine.dry_run import sample_readings
from bmsnode.protocols.engine.incoming import Incoming, bind
from bmsnode.protocols.engine.long_messages import LongMessages
from bmsnode.protocols.engine.outgoing import Outgoing, schedule
from bmsnode.protocols.engine.receiver import Receiver
from bmsnode.protocols.engine.scope import Scope, read_scope
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.engine.text import identity_key
from bmsnode.protocols.engine.tx_scheduler import TxScheduler
from bmsnode.protocols.engine.variables import VariableStore, read_variables
from bmsnode.protocols.service import Host, Service


class CompiledProfile:
    def __init__(
        self,
        profile: Document,
        database: DbcDatabase,
        given: Scope,
        requirements: ServiceRequirements,
        wire: BusTiming,
        parameters: Mapping[str, float],
    ) -> None:
        """`given` has the pack, and the names that a service gives."""
        self.warnings: dict[str, None] = {}
        warn = self.warnings.setdefault
        self.scope, self.requirements = read_scope(profile, given, parameters), requirements
        self._memory = read_variables(profile, self.scope)
        scheduled = schedule(profile, database, self.scope, wire, self._memory.trials(), warn, requirements)
        self.outgoing = [message for message in scheduled if message.pages]
        self._database, self._sent = database, [message.name for message in scheduled]
        self.incoming = self.bind(profile.at("receive"))
        answers = {name for rules in self.incoming for reply in rules.replies for name in reply.send}
        for message in self.outgoing:
            if message.trigger == "reply" and message.name not in answers and not requirements.carries:
                warn(profile.at("send", message.name).describe("no `reply` under `receive` sends it"))

    def bind(self, receive: Document, *first: DbcDatabase) -> list[Incoming]:
        """Rules that may use this profile's names, and any further DBC."""
        return bind(receive, [*first, self._database], self.scope, self._sent)

    def sample_variables(self, identity: Mapping[str, str]) -> dict[str, Any]:
        """As at power-on."""
        return self._memory.trials() | {identity_key(key): text for key, text in identity.items()}

    def speaks_first(self) -> bool:
        if self.requirements.woken_by:
            return False
        return any(message.trigger != "reply" and not self.awaits_a_frame(message) for message in self.outgoing)

    def awaits_a_frame(self, message: Outgoing) -> bool:
        """Whether its `while` is false until a frame has set a variable."""
        remembered = {name for rules in self.incoming for name in rules.remember}
        for name, (raises, _) in self._memory.latches.items():
            if remembered & raises.names.keys():
                remembered.add(name)
        if message.condition is None or not remembered & message.condition.names.keys():
            return False
        pack = self.scope.pack
        with suppress(*FAILURES):
            return not message.condition.evaluate(sample_readings(pack.cells, pack.sensors, 1.0), self._memory.trials())
        return True

    def attach(self, host: Host, further: Sequence[Incoming]) -> list[Service]:
        memory = VariableStore(host, self._memory)
        long = LongMessages(
            host, (message.address for message in self.outgoing if message.long and not self.requirements.carries)
        )
        tx_scheduler = TxScheduler(host, self.outgoing, memory, long)
        receivers = []
        for rules in (*self.incoming, *further):
            receivers.append(receiver := Receiver(host, rules, memory, tx_scheduler))
            if queries.is_long(rules.message):
                long.take(rules.address, partial(receiver.receive, rules.address))
        # A service with nothing to do is left out, as the node asks each one for its deadline at every step.
        return [
            *([memory] if self.scope.variables or memory.follows_ticks else []),
            tx_scheduler,
            *receivers,
            *([long] if long.sends or long.listens else []),
        ]
