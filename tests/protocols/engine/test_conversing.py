"""A profile can receive frames, keep variables and send replies."""

import pytest

from bmsnode import InputError, Simulation
from tests.support import DBC_HEAD, after, ask, message, spelt, started


def one_byte(can_id, name, sender="BMS", signal="S"):
    return f'BO_ {can_id} {name}: 1 {sender}\n SG_ {signal} : 0|8@1+ (1,0) [0|255] "" OTHER\n'


DBC = one_byte(0x200, "Ask", "OTHER", "What") + one_byte(0x201, "A") + one_byte(0x202, "B") + "BO_ 515 Empty: 0 BMS\n"
DBC += (
    'BO_ 516 Cell: 3 BMS\n SG_ Number : 0|8@1+ (1,0) [0|255] "" OTHER\n SG_ Volts : 8|16@1+ (1,0) [0|5000] "mV" OTHER\n'
)
POLLED = "send: {A: {trigger: reply, signals: {S: soc_percent}}, B: {trigger: reply, signals: {S: cells}}}\n"


def timed(frames):
    return [(round(frame.timestamp * 1000, 1), text) for frame, text in zip(frames, spelt(frames), strict=True)]


def test_a_polled_profile_is_silent_until_asked_and_then_answers_at_once(profile, cli):
    config = profile(
        DBC, POLLED + "receive: {Ask: {reply: [{when: What == 0, send: [A]}, {when: What == 1, send: [B]}]}}"
    )
    sim = Simulation(config)
    assert sim.run(2) == []
    assert ask(sim, "200#07", "200#") == []
    assert ask(sim, "200#00") == ["201#3C"]
    assert sim.run(2) == []
    report = cli("check", config["protocol"]).stdout
    assert "in reply to Ask if What == 0" in report
    assert "silent until spoken to, on 200" in report


def test_the_start_up_log_names_the_id_that_wakes_a_silent_protocol(run):
    assert "protocol solax is silent until spoken to, on 00001871" in run("--protocol", "solax").log


def test_replies_keep_their_order_delay_and_gaps(profile):
    sim = started(
        profile(DBC, POLLED + "receive: {Ask: {reply: [{send: [B, A], delay_ms: 3, gap_ms: 1.5}, {send: [B]}]}}")
    )
    sim.send("200#00")
    assert timed(sim.run(1)) == [(1003, "202#18"), (1004.5, "201#3C"), (1005.5, "202#18")]


def test_a_reply_carries_the_variables_of_its_own_request(profile):
    send = "send: {A: {trigger: reply, signals: {S: asked}}}\nvariables: {asked: 0}\n"
    sim = started(profile(DBC, send + "receive: {Ask: {remember: {asked: What}, reply: [{send: [A], delay_ms: 5}]}}"))
    sim.send("200#07")
    sim.send("200#09")
    assert spelt(sim.run(1)) == ["201#07", "201#09"]


@pytest.mark.parametrize("section", ["variables", "parameters"])
def test_a_profiles_own_name_hides_a_reading(profile, section):
    sim = started(profile(DBC, f"{section}: {{cycles: 7}}\nsend: {{A: {{period_ms: 1000, signals: {{S: cycles}}}}}}"))
    assert spelt(sim.run(1)) == ["201#07"]


def test_a_flood_of_requests_leaves_a_bounded_backlog(profile):
    sim = started(profile(DBC, POLLED + "receive: {Ask: {reply: [{send: [A, B]}]}}"))
    for _ in range(5000):
        sim.send("200#00")
    assert len(sim.run(0.3)) == 258 and sim.run(1) == [] and ask(sim, "200#00") == ["201#3C"]
    assert sum("faster than they can be answered" in line for line in sim.events) == 1


def test_two_profiles_that_answer_each_other_cannot_spin(write):
    write("own.dbc", DBC_HEAD + DBC)
    text = "dbc: own.dbc\nsend: {%s: {trigger: reply}}\nreceive: {%s: {reply: [{send: [%s, %s], gap_ms: 0}]}}"
    nodes = [{"protocol": str(write(f"{own}.yaml", text % (own, other, own, own)))} for own, other in ("AB", "BA")]
    sim = Simulation({"nodes": nodes})
    sim.send("201#00")
    assert 1000 < len(sim.run(1)) <= 4000 and len(sim.run(1)) <= 4000


def test_while_holds_a_message_back_and_a_variable_times_out_and_is_reset(profile):
    text = "variables: {paired: {timeout_ms: 2500}}\n"
    text += "send: {A: {period_ms: 1000, while: paired, signals: {S: {counter: true}}}}\n"
    sim = Simulation(profile(DBC, text + "receive: {Ask: {remember: {paired: 1}}}"))
    assert sim.run(1.25) == []
    sim.send("200#00")
    assert timed(sim.run(5)) == [(1305, "201#00"), (2305, "201#01"), (3305, "201#02")]
    sim.send("200#00")
    sim.command("reset")
    assert sim.run(2) == []


def test_a_latch_does_not_chatter():
    sim = started({"protocol": "pylontech"})
    seen = []
    for soc_percent in (5.1, 4.9, 5.1, 9.9, 10, 6):
        sim.set({"gauge.soc_percent": soc_percent})
        seen += spelt(sim.run(1), 0x35C)
    assert seen == ["35C#C000", *["35C#E000"] * 3, "35C#C000", "35C#C000"]


def test_once_and_on_change_and_empty_frames(profile):
    send = (
        "send: {Empty: {trigger: once, while: faulted}, A: {trigger: change, signals: {S: state}}, B: {trigger: once}}"
    )
    sim = Simulation(profile(DBC, send))
    assert spelt(sim.run(2)) == ["201#00", "202#00", "201#01"]
    for _ in range(2):
        sim.set({"cell.1.voltage_v": 3.8})
        assert spelt(sim.run(2)) == ["201#05", "203#"]
        after(sim, {"cell.1.voltage_v": None}, 2)


def test_on_change_can_go_with_a_period(profile):
    sim = Simulation(profile(DBC, "send: {A: {trigger: change, period_ms: 1000, signals: {S: state}}}"))
    assert timed(sim.run(1.5)) == [(5, "201#00"), (605, "201#01"), (1005, "201#01")]


def test_a_condition_can_give_a_command_each_time_it_comes_true(profile):
    text = "variables: {alive: {timeout_ms: 500}}\ncommands: {contactor-close: alive, contactor-open: not alive}\n"
    sim = started(profile(DBC, text + "receive: {Empty: {remember: {alive: 1}}}"))
    task = sim.bus().send_periodic(message("203#"), 0.2)
    sim.run_until("connected", 1)
    task.stop()
    assert sim.run_until("not connected", 1) <= 0.7


INDEXED = "{index: {n: cells}, signals: {Number: n - 1, Volts: 'cell_v[n] * 1000'}, %s}"
CELLS = ["204#00E50C", "204#01E60C", "204#02E70C", "204#03E80C"]


def test_an_index_gives_a_page_a_period_or_all_in_one_reply(profile):
    sim = started(
        profile(DBC, f"send: {{Cell: {INDEXED % 'period_ms: 25'}}}\nreceive: {{Ask: {{reply: [{{send: [Cell]}}]}}}}"),
        cells=4,
    )
    sim.set({f"cell.{n}.voltage_v": 3.3 + n / 1000 for n in range(1, 5)})
    assert spelt(sim.run(0.2)) == CELLS * 2
    sim.send("200#00")
    assert spelt(sim.run(0.004)) == CELLS


def test_an_empty_index_gives_no_pages_however_large_another_index_is(profile):
    send = "send: {A: {period_ms: 100, index: {m: 4000000000, n: 0}}, B: {period_ms: 100}}"
    assert spelt(started(profile(DBC, send)).run(0.1)) == ["202#00"]


def test_a_multiplexers_name_is_its_page_number(profile):
    dbc = 'BO_ 516 Cell: 3 BMS\n SG_ Number M : 0|8@1+ (1,0) [0|255] "" OTHER\n'
    dbc += ' SG_ Volts m0 : 8|16@1+ (1,0) [0|5000] "mV" OTHER\n'
    sim = started(
        profile(
            dbc + "SG_MUL_VAL_ 516 Volts Number 0-15;",
            "send: {Cell: {period_ms: 25, signals: {Volts: 'cell_v[Number + 1] * 1000'}}}",
        ),
        cells=4,
    )
    sim.set({f"cell.{n}.voltage_v": 3.3 + n / 1000 for n in range(1, 5)})
    assert spelt(sim.run(0.1)) == CELLS


def test_parameters_follow_the_pack_move_ids_and_can_be_overridden(profile):
    text = "parameters: {modules: cells // 8, address: 0}\n"
    text += "send: {A: {period_ms: 1000, id_offset: address, signals: {S: 1 << modules}}}"
    assert spelt(started(profile(DBC, text)).run(1)) == ["201#08"]
    assert spelt(started(profile(DBC, text) | {"parameters": {"modules": 4, "address": 16}}).run(1)) == ["211#10"]
    with pytest.raises(InputError, match="did you mean 'modules'"):
        Simulation(profile(DBC, text) | {"parameters": {"module": 4}})


@pytest.mark.parametrize("layout", ["8|32@1+", "15|32@0+"])
def test_text_runs_across_frames_in_the_order_of_the_wire(profile, layout):
    dbc = f'BO_ 1 M: 5 BMS\n SG_ Part : 0|8@1+ (1,0) [0|9] "" OTHER\n SG_ T : {layout} (1,0) [0|0] "" OTHER\n'
    text = "{text: '{maker}-{cells}/{serial}', skip: 4 * n - 4, pad: ' '}"
    send = "send: {M: {trigger: once, index: {n: 3}, signals: {Part: n, T: " + text + "}}}"
    frames = Simulation(profile(dbc, send) | {"name": "é", "identity": {"maker": "Acme"}}).run(1)
    assert [bytes(frame.data) for frame in frames] == [b"\1Acme", b"\2-24/", b"\3?   "]


def test_a_mask_takes_any_source_and_heard_follows_it(profile):
    sim = started(profile(DBC, POLLED + "receive: {Ask: {mask: 0x70F, reply: [{send: [A, B]}]}}"))
    assert ask(sim, "201#00", "00000200#00") == [] and ask(sim, "2F0#07") == ["201#3C"]
    assert sim.run_until("heard.Ask.What == 7", 0) == 0


def test_unused_bits_can_be_ones(profile):
    dbc = 'BO_ 1 M: 3 BMS\n SG_ S : 4|8@1+ (1,0) [0|255] "" OTHER\n'
    assert spelt(started(profile(dbc, "unused_bits: ones\nsend: {M: {period_ms: 1000}}")).run(1)) == ["001#0FF0FF"]
    listed = "send: {M: {period_ms: 1000, unused_bits: [0x12, 0x34, 0x56]}}"
    assert spelt(started(profile(dbc, listed)).run(1)) == ["001#023056"]
    with pytest.raises(InputError, match="M has 3 bytes; list that many"):
        started(profile(dbc, listed.replace(", 0x56", "")))
    with pytest.raises(InputError, match="unused_bits"):
        started(profile(dbc, listed.replace("0x56", "0x100")))


SNA = """BO_ 256 Pack: 2 BMS
 SG_ Soc : 0|8@1+ (1,0) [0|100] "%" OTHER
 SG_ Temp : 8|8@1- (1,-40) [-40|80] "degC" OTHER
BA_DEF_ SG_ "GenSigStartValue" INT 0 255;
BA_ "GenSigStartValue" SG_ 256 Temp 255;
VAL_ 256 Soc 255 "NotAvailable";
"""


@pytest.mark.parametrize(
    ("source", "data"),
    [("255", "FF"), ("NotAvailable", "FF"), ("0 if faulted else 255", "FF"), ("soc_percent + 195", "64")],
)
def test_not_available_stays_so_but_a_live_reading_saturates(profile, source, data):
    sim = started(profile(SNA, f"send: {{Pack: {{period_ms: 1000, signals: {{Soc: {source}}}}}}}"))
    assert spelt(sim.run(1)) == [f"100#{data}FF"]


def test_a_variable_cannot_grow_without_bound(profile):
    sim = started(profile(DBC, "variables: {x: 2}\nreceive: {Ask: {remember: {x: x * x}}}"))
    ask(sim, *["200#00"] * 50)
    assert "Ask ignored: x would be beyond 64 bits" in sim.events[-1]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("receive: {Ask: {reply: [{send: [A]}]}}", "reply.1.send.1: unknown message 'A'.*messages of `send`"),
        ("variables: {paired: 0}\nreceive: {Ask: {remember: {pared: 1}}}", "did you mean 'paired'"),
        ("send: {A: {period_ms: 5, whille: 1}}", "did you mean 'while'"),
        ("send: {A: {period_ms: 5, while: paired}}", "A.while: unknown name 'paired'"),
        ("send: {A: {period_ms: 5, index: {n: soc_percent}}}", "soc_percent can change"),
        ("send: {A: {period_ms: 5, index: {n: cells / 5}}}", "whole number, not 4.8"),
        ("send: {A: {period_ms: 5, index: {n: 9999}}}", "over 4096 pages"),
        ("send: {A: {period_ms: 5, id_offset: 0x600}}", "out of range"),
        ("send: {A: {period_ms: 5, signals: {S: {text: 'é'}}}}", "plain ASCII"),
        ("parameters: {a: 1}\nvariables: {a: 0}\nsend: {A: {period_ms: 5}}", "variables.a: that name is taken"),
        ("parameters: {a-b: 1}\nsend: {A: {period_ms: 5}}", "use a name of letters"),
        ("variables: {a: {clear: 1}}\nsend: {A: {period_ms: 5}}", "say what raises it"),
    ],
)
def test_a_mistake_shows_at_load(profile, text, error):
    with pytest.raises(InputError, match=error):
        Simulation(profile(DBC, text))


def test_what_is_never_sent_or_cannot_fit_gets_a_warning(profile, cli):
    assert "no `reply` under `receive` sends it" in cli("check", profile(DBC, POLLED)["protocol"]).stderr
    beyond = profile(SNA, "send: {Pack: {period_ms: 5, signals: {Soc: 254}}}")
    assert "254 is outside the range 0 to 100" in cli("check", beyond["protocol"]).stderr
