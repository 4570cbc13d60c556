"""A comment gives the sign of the current only if all its statements agree."""

import pytest

from bmsnode.tools.draft.sign_comments import StatedSign, stated_sign
from tests.support import DBC_HEAD
from tests.tools.draft.test_bindings import sources  # noqa: F401
from tests.tools.draft.test_kinds import drafted, message  # noqa: F401


@pytest.mark.parametrize(
    ("comment", "sign"),
    [
        ("Positive while charging and negative while discharging", StatedSign.CHARGES),
        ("Charging reads positive and discharging negative", StatedSign.CHARGES),
        ("Charge/discharge current; + means charge", StatedSign.CHARGES),
        ("Negative flows out of the battery", StatedSign.CHARGES),
        ("(+) discharge (-) charge", StatedSign.DISCHARGES),
        ("Current - discharge is positive", StatedSign.DISCHARGES),
        ("Positive: discharge; negative: regen/charge", StatedSign.DISCHARGES),
        ("Negative for charge or regen", StatedSign.DISCHARGES),
        ("Regen gives negative values", StatedSign.DISCHARGES),
        ("positiv beim Entladen", StatedSign.DISCHARGES),
        ("- descarga, + carga", StatedSign.CHARGES),
        ("Positive when motoring, negative when braking", StatedSign.UNCLEAR),
        ("放电为正", StatedSign.DISCHARGES),
        ("充正放负", StatedSign.CHARGES),
        ("Charge or discharge current, +/-300 A", StatedSign.NOTHING),
        ("Output current at the positive terminal", StatedSign.NOTHING),
        ("- Charge current of the pack", StatedSign.NOTHING),
        ("Measured at the positive terminal", StatedSign.NOTHING),
        ("Positive is charge. Positive is discharge.", StatedSign.UNCLEAR),
        ("Positive for charge and for discharge", StatedSign.UNCLEAR),
        ("If it is positive, the pack charges", StatedSign.UNCLEAR),
    ],
)
def test_a_comment_states_a_sign_or_nothing(comment, sign):
    assert stated_sign(comment) is sign


def test_a_current_whose_comment_is_unclear_is_doubtful(sources):  # noqa: F811
    assert not sources(message(2, "More", "BMS", "BattAmps s16 0.1 A | Positive for charge and for discharge"))


@pytest.mark.parametrize(
    ("signal", "source"),
    [
        ("CCL s16 0.1 A | Negative means charging", "-charge_limit_a"),
        ("DCL s16 0.1 A | Negative means charging", "discharge_limit_a"),
        ("CCL s16 0.1 A | Positive means charging", "charge_limit_a"),
        ("DCL s16 0.1 A | Positive means charging", "-discharge_limit_a"),
        ("MaxChargePower s16 0.1 kW | Regen is negative", "-charge_limit_a * voltage_v / 1000"),
        ("DCL s16 0.1 A | The current for discharging. It is a positive value.", "discharge_limit_a"),
        ("DCL s16 0.1 A | Always negative", None),
        ("CCL u16 0.1 A | Negative means charging", "charge_limit_a"),
    ],
)
def test_a_limit_has_the_sign_that_its_comment_gives_its_direction(sources, signal, source):  # noqa: F811
    assert sources(message(2, "More", "BMS", signal)).get(signal.split()[0]) == source


@pytest.mark.parametrize(
    ("comment", "source"),
    [("Negative means charging", "-charge_limit_a"), ("Positive means charging", "charge_limit_a")],
)
def test_a_comment_decides_the_sign_of_a_demand_in_gbt_27930(sources, comment, source):  # noqa: F811
    demand = message(0x981056F4, "BCL", "BMS", f"CurrentDemand u16 0.1,-400 A | {comment}")
    assert sources(demand) == {"CurrentDemand": source}


@pytest.mark.parametrize(("signal", "has_note"), [("DCL s16 0.1 A", True), ("DCL s16 0.1 A 0:500", False)])
def test_a_limit_that_may_be_negative_says_that_its_sign_is_assumed(cli, write, signal, has_note):
    draft = cli("profile", "new", write("own.dbc", DBC_HEAD + message(2, "More", "BMS", signal))).stdout
    assert "      DCL: discharge_limit_a  # guess" in draft
    assert ("the DBC does not say that this limit is positive" in draft) == has_note
