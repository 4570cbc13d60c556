import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsnode import InputError, Simulation
from bmsnode.files import yaml
from tests.properties import seeded

TEXT = "# 25 °C\npack:\n  cells: 16\n"


@pytest.mark.parametrize(
    "saved",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("  ", "\u00a0\u00a0"),
        "---\n" + TEXT + "protection:\n",
    ],
)
def test_reads_the_same_however_it_was_saved(write, saved):
    assert Simulation(write("a.yaml", saved)).readings.cells == 16


@pytest.mark.parametrize("saved", ["", "# nothing\n", b"\xef\xbb\xbf", "---\n"])
def test_an_empty_file_gives_the_defaults(write, saved):
    assert Simulation(write("a.yaml", saved)).readings.cells == 24


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("1e3", 1000),
        ("1e-3", 0.001),
        ("010", 10),
        ("08", 8),
        ("0x410", 1040),
        ("1:30", "1:30"),
        ("400#02", "400#02"),
        ("2026-01-02", "2026-01-02"),
        ("'010'", "010"),
        ("No", False),
        ("~", None),
    ],
)
def test_words_mean_what_people_mean(write, word, value):
    found = yaml.load(write("a.yaml", f"key: {word}")).data["key"]
    assert (found, type(found)) == (value, type(value))


def test_aliases_and_merges_work(write):
    data = yaml.load(write("a.yaml", "a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}")).data
    assert data["b"] == {"x": 1, "y": 3}


BILLION_LAUGHS = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(12))
CHAINED = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(50))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pack:\n\tcells: 16", "a.yaml:2: .*not tabs"),
        ("seed: 1\nseed: 2", "a.yaml:2: 'seed' is already given on line 1"),
        ("pack:\n  capacity_ah: 3,7", r"a.yaml:2: pack.capacity_ah: .*3\.7"),
        ("pack: {capacity_ah: 3,7}", "a.yaml:1: .*decimals with a point"),
        ("pack: {cells:16}", "a.yaml:1: .*space after the colon"),
        ("protection:\n  cell_over_voltage: {limit_v: 3700}", r"a.yaml:2: .*volts: did you mean 3\.7\?"),
        ("protection:\n  cell_over_voltage: {limit_v: 2.5}", "a.yaml:1: .*must lie above cell_under_voltage"),
        ("\npack:\n  cels: 16", "a.yaml:3: .*did you mean 'cells'"),
        ("pack:\ncells: 16", "a.yaml:2: .*belongs under `pack:`"),
        ("wifi: 1", "use one of: format, name"),
        ("steps: []", "this is a scenario"),
        ("protocol: a.dbc", "a.dbc"),
        ("node: []", "did you mean 'nodes'"),
        ("pack: {cells: 4, sensors: 7}", "inputs for 6 thermistors"),
        ("pack: {cells: true}", "valid integer"),
        ("pack: {capacity_ah: 50 Ah}", "no quotes or unit"),
        ("pack: {capacity_ah: 1e999}", "finite"),
        ("pack: 3", "expected `key: value` pairs"),
        ("pack: {cells: 30}", "a.yaml:1: .*at most 24 cells"),
        ("protocol: victorn", "did you mean 'victron'"),
        ("\nprotocol: gone.yaml", "a.yaml:2: .*gone.yaml: No such file"),
        ("name: Ток".encode("cp1251"), "a.yaml:1: .*save the file as UTF-8"),
        ("format: 2", "upgrade"),
        ("- 1", "expected `key: value`"),
        ("a: 1\n---\nb: 2", "a.yaml:2: a second document"),
        ("a: {b: cell_v[1]}", "put quotes around"),
        ("a: {b: min(x, y)}", "put quotes around"),
        ("a: !!python/object/apply:print [1]", "tags"),
        ("a: &a [*a]", "no finished"),
        ("a: \x01", "a.yaml:1: a control character"),
        pytest.param("a: " + "[" * 100_000, "nested more than 32", id="deep"),
        pytest.param(CHAINED, "nested more than 32", id="deep by aliases"),
        pytest.param(BILLION_LAUGHS, "more than 200000 values", id="laughs"),
        pytest.param("#" * (5 << 20), "larger than the limit", id="huge"),
    ],
)
def test_a_mistake_gets_its_line_and_a_remedy(write, text, message):
    with pytest.raises(InputError, match=message):
        Simulation(write("a.yaml", text))


PIECES = "pack cells nodes protocol protection over_current limit_a name format cell id_offset 1 -1 1e3 x ~ &a *a <<"


@seeded(300)
@given(st.lists(st.sampled_from([*PIECES.split(), ": ", ":\n  ", "\n", "- ", ", ", *"{}[]'\t?"]), max_size=14))
def test_any_text_loads_or_is_refused(write, pieces):
    path = write("a.yaml", "".join(pieces))
    try:
        assert Simulation(path).readings.cells >= 4
    except InputError as error:
        assert "a.yaml:" in str(error)


def test_capitals_and_quoted_numbers_are_taken_as_meant(cli, write):
    text = 'protocol: VICTRON\nname: "7"\npad_frames: "true"\npack: {cell: NMC, cells: "14", capacity_ah: \'2.5\'}'
    assert "7: 14 cells, 2.5 Ah, protocol victron" in cli("check", write("c.yaml", text)).stdout
    assert (
        "c.yaml:2: pack.cells: must be less" in cli("check", write("c.yaml", 'seed: "1"\npack: {cells: "999"}')).stderr
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\x7fELF\2\1\1" + bytes(9) + b"\3\0>\0\1\0\0\0\x00\xdc" + bytes(40) + b"\1", "a binary file"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "a binary file"),
        (bytes(100), "a binary file"),
        ("nodes: [" + "{}," * 1001 + "]", "nodes: has 1001 entries; use at most 1000"),
        ("nodes: {name: a}", "expected a list"),
        ("name: " + "n" * 65, "has 65 characters; use at most 64"),
        ("name: ''", "needs 1 or more characters"),
        ("dronecan: {node_name: Org}", "small letters"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_messages_are_in_our_own_words(cli, write, content, words):
    assert words in cli("check", write("c.yaml", content)).stderr
