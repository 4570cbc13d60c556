"""A comment gives the sign of the current only if all its statements agree."""

import pytest

from bmsnode.tools.draft.sign_comments import StatedSign, stated_sign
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
