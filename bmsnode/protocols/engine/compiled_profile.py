"""This module compiles a whole profile, and creates the services that run the profile on a node."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from bmsnode.expression import EVALUATION_ERRORS
from bmsnode.files.document import Document
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.engine.bus_load import BusTiming
from bmsnode.protocols.engine.dry_run import sample_readings
from bmsnode.protocols.engine.incoming import Incoming, compile_incoming
from bmsnode.protocols.engine.long_messages import LongMessages
from bmsnode.protocols.engine.outgoing import Outgoing, compile_outgoing
from bmsnode.protocols.engine.receiver import Receiver
from bmsnode.protocols.engine.scope import Scope, read_scope
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.engine.text import identity_variables
from bmsnode.protocols.engine.tx_scheduler import TxScheduler
from bmsnode.protocols.engine.variables import VariableStore, read_variables
from bmsnode.protocols.service import Host, Service
from bmsnode.schema import Section


class CompiledProfile:
    """A compiled profile is a profile that has been checked against one pack size, one bus and one set of parameters.

    It holds no state of any node, so any number of nodes can share it.
    """

    def __init__(
        self,
        profile: Document,
        database: DbcDatabase,
        base_scope: Scope,
        requirements: ServiceRequirements,
        timing: BusTiming,
        parameters: Mapping[str, float],
        service_settings: Mapping[str, Section],
    ) -> None:
        """Compile every section of the profile, and raise InputError at the first mistake.

        `base_scope` holds the pack's size and the names that a service offers to the profile. `parameters` holds the
        values with which the configuration overrides the profile's parameters. `service_settings` holds the
        configuration's section for each service that has one.
        """
        # The keys are the warnings. A dict keeps their order and drops repeats.
        self.warnings: dict[str, None] = {}
        self.requirements = requirements
        self.service_settings = service_settings
        self.scope = read_scope(profile, base_scope, parameters)
        self._database = database
        self._variable_rules = read_variables(profile, self.scope)

        sample_variables = self._variable_rules.sample_values()
        messages = compile_outgoing(profile, database, self.scope, timing, sample_variables, self._warn, requirements)
        # A message has no pages if the pack lacks all of its cells. It is never sent, but a reply may still name it.
        self.outgoing = [message for message in messages if message.pages]
        self._send_names = [message.name for message in messages]
        self.incoming = self.compile_receive(profile.at("receive"))
        self.unused_replies = self._find_unused_replies()
        for name in self.unused_replies:
            self._warn(profile.at("send", name).describe("no `reply` under `receive` sends it"))

    def compile_receive(self, receive: Document, *preferred: DbcDatabase) -> list[Incoming]:
        """Compile a `receive` section, whose rules may use the parameters, variables and messages of this profile.

        A received message is looked up in the `preferred` databases first, and then in the profile's own DBC.
        """
        return compile_incoming(receive, [*preferred, self._database], self.scope, self._send_names)

    def sample_variables(self, identity: Mapping[str, str]) -> dict[str, Any]:
        """Return the variables as they are at power-on, on a node with the given identity."""
        return self._variable_rules.sample_values() | identity_variables(identity)

    def boolean_variables(self) -> set[str]:
        """Return the variables that are always 0 or 1: the flags of a session, and the latches that no frame sets."""
        names = {name for name in self.requirements.variables if "." in name}
        remembered = {name for rules in self.incoming for name in rules.remember}
        for name in self._variable_rules.latches:
            if name not in remembered and self._variable_rules.start_values[name] in (0, 1):
                names.add(name)
        return names

    def speaks_first(self) -> bool:
        """Return whether a node sends any message of this profile before the node has received a frame."""
        if self.requirements.woken_by:
            return False
        return any(message.trigger != "reply" and not self.awaits_a_frame(message) for message in self.outgoing)

    def awaits_a_frame(self, message: Outgoing) -> bool:
        """Return whether the message's `while` condition stays false until a received frame has set a variable."""
        condition = message.condition
        if condition is None or self._variables_set_by_frames().isdisjoint(condition.names):
            return False
        pack = self.scope.pack
        readings = sample_readings(pack.cells, pack.sensors, sign=1.0)
        try:
            holds_at_power_on = condition.evaluate(readings, self._variable_rules.sample_values())
        except EVALUATION_ERRORS:
            return True  # A condition that fails counts as false at run time too.
        return not holds_at_power_on

    def attach(self, host: Host, dut_incoming: Sequence[Incoming]) -> list[Service]:
        """Create the services that run this profile on one node. `dut_incoming` holds the rules of `device.receive`."""
        variables = VariableStore(host, self._variable_rules)

        j1939_addresses = []
        if not self.requirements.has_transport:
            j1939_addresses = [message.address for message in self.outgoing if message.long]
        long_messages = LongMessages(host, j1939_addresses)
        tx_scheduler = TxScheduler(host, self.outgoing, variables, long_messages)

        receivers = []
        for rules in (*self.incoming, *dut_incoming):
            receiver = Receiver(host, rules, variables, tx_scheduler)
            receivers.append(receiver)
            if queries.is_long(rules.message):
                long_messages.subscribe(rules.address, partial(receiver.receive, rules.address))

        # A service with nothing to do is left out, because the node asks every service for its deadline at every step.
        services: list[Service] = []
        if self.scope.variables or variables.follows_ticks:
            services.append(variables)
        services.append(tx_scheduler)
        services += receivers
        if long_messages.sends or long_messages.listens:
            services.append(long_messages)
        return services

    def _variables_set_by_frames(self) -> set[str]:
        """Return the variables that a `remember` rule sets, and the latches that depend on those variables."""
        names = {name for rules in self.incoming for name in rules.remember}
        for name, latch in self._variable_rules.latches.items():
            if not names.isdisjoint(latch.set_when.names):
                names.add(name)
        return names

    def _find_unused_replies(self) -> list[str]:
        """Return the name of each message that has `trigger: reply` although no rule sends the message."""
        if self.requirements.has_transport:
            return []  # The service sends these messages by itself.
        used: set[str] = set()
        for rules in self.incoming:
            for reply in rules.replies:
                used.update(reply.send)
        return [message.name for message in self.outgoing if message.trigger == "reply" and message.name not in used]

    def _warn(self, text: str) -> None:
        self.warnings[text] = None
