"""The structured formats of geometry files, each laid out as its makers write it."""

import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import yaml
from helpers import SAMPLES, TETRAHEDRON, cli, on_sphere, refused
from hypothesis import given, settings
from hypothesis import strategies as st

from ambibench import AmbibenchError
from ambibench.arrays.device import Reading
from ambibench.arrays.geometry.reader import read_geometry

POINTS = on_sphere(5, radius=0.04, seed=3)
LISTS = POINTS.tolist()
NAMED = [dict(zip("xyz", point, strict=True)) for point in LISTS]
AZIMUTHS = np.degrees(np.arctan2(POINTS[:, 1], POINTS[:, 0])).tolist()
ELEVATIONS = np.degrees(np.arcsin(POINTS[:, 2] / 0.04)).tolist()


def read(name, text=None, **options):
    if text is not None:
        Path(name).write_text(text)
    return read_geometry(Path(name), Reading(**options))


def assert_points(device, points=POINTS):
    np.testing.assert_allclose(device.positions, points, atol=1e-9)


def notes(device):
    return " ".join(note for note in device.notes if "open air" not in note)


TREES = {
    "a list": LISTS,
    "a named list": {"name": "desk ball", "mic_positions": LISTS},
    "beside sources": {"source_positions": [[1, 2, 3], [2, 1, 1]], "mics": LISTS, "fs": 16_000},
    "deep": {"audio": {"rate": 48_000, "bits": 24}, "robot": {"head": {"layout": LISTS}}},
    "objects": {"mics": [{"id": i, "name": f"M{i}", **p} for i, p in enumerate(NAMED)]},
    "objects in objects": {"mics": [{"position": point, "id": 7} for point in NAMED]},
    "a unit in a key": {"mics": [{"position_mm": point} for point in (1000 * POINTS).tolist()]},
    "by name": {"array": {f"mic{i + 8}": point for i, point in enumerate(LISTS)}},
    "by name, as objects": {f"mic{i + 8}": point for i, point in enumerate(NAMED)},
    "by axis": {"unit": "cm", **dict(zip("xyz", (100 * POINTS.T).tolist(), strict=True))},
    "one radius": {"azimuth": AZIMUTHS, "elevation": ELEVATIONS, "radius_mm": 40},
    "heights apart": {"positions": POINTS[:, :2].tolist(), "z": POINTS[:, 2].tolist()},
    "the pattern of the layout": {"positions": LISTS, "pattern": "spiral"},
    "tuples": {"mics": [tuple(point) for point in LISTS]},
}


@pytest.mark.parametrize("tree", TREES.values(), ids=TREES)
def test_json_and_yaml_in_any_style(tree):
    texts = [("a.json", json.dumps(tree, sort_keys=True))]
    texts += [("a.yml", yaml.dump(tree, default_flow_style=flow)) for flow in (None, False, True)]
    for name, text in texts:
        device = read(name, text)
        assert_points(device)
        assert not notes(device)


def test_yaml_as_people_type_it():
    text = "top: &top {z: 1e1}\nunit: mm\nmics:\n- {x: 010, y: -5, <<: *top} # a\n"
    text += "- {x: 0, y: 20, z: 0}"
    assert_points(read("a.yaml", text), [[0.01, -0.005, 0.01], [0, 0.02, 0]])
    assert_points(read("a.txt", "mics:\n" + "".join(f"  - {point}\n" for point in LISTS)))


def test_three_objects_leave_no_doubt_about_the_layout():
    device = read("a.json", json.dumps([{"position": point} for point in LISTS[:3]]))
    assert "--layout" not in notes(device)


def test_toml():
    assert_points(read("a.toml", f"[device]\nrate = 48000\npositions = {LISTS}"))
    tables = "".join("[[mic]]\nx = {}\ny = {}\nz = {}\n".format(*point) for point in LISTS)
    assert_points(read("a.toml", tables))


@pytest.mark.parametrize(
    "tree",
    [
        {"positions": LISTS, "aims": [[0, 0, 2]] * 5, "omni": [0.5] * 5},
        {"positions": POINTS.T.tolist(), "aims": [[0] * 5, [0] * 5, [1] * 5], "omni": 0.5},
        {"directivity": "cardioid", "array": {"mics": NAMED, "aim": [0, 0, 1]}},
        [{"position": point, "aim": [0, 0, 1], "pattern": "cardioid"} for point in LISTS],
        [{**p, "aim": {"azimuth": 0, "elevation": 90}, "type": "cardioid"} for p in NAMED],
    ],
)
def test_capsules_in_trees_and_back_from_the_command(tree):
    read("a.json", json.dumps(tree))
    for device in (read("a.json"), read("b.json", cli("array", "a.json", "--json").stdout)):
        assert_points(device)
        np.testing.assert_allclose(device.aims, [[0, 0, 1]] * 5, atol=1e-12)
        assert device.omni.tolist() == [0.5] * 5


@pytest.mark.parametrize(
    ("tree", "words"),
    [
        ({"positions": LISTS, "offset": [0, 0, 0.01]}, "offset was not applied"),
        ({"mics": LISTS, "spares": LISTS[:2]}, "from ['mics'], not ['spares']"),
        ({"positions": LISTS, "scale": 2}, "scale was not applied"),
        ({**{f"m{i}": point for i, point in enumerate(LISTS[:4])}, "centre": LISTS[4]}, "centre"),
        ([{"id": 5 - i, "position": point} for i, point in enumerate(LISTS)], "out of order"),
        ([{**point, "gain": 0.5} for point in NAMED], "'gain' was not used"),
    ],
)
def test_what_is_not_applied_gets_a_note(tree, words):
    device = read("a.json", json.dumps(tree))
    assert_points(device)
    assert words in notes(device)


def test_aims_without_a_pattern_leave_the_kind_open():
    device = read("a.json", json.dumps({"positions": LISTS, "aim": [0, 0, 1]}))
    assert device.omni is None and "taken to be omnis" in device.notes[0]
    np.testing.assert_allclose(device.alternatives[-1].aims, [[0, 0, 1]] * 5, atol=1e-12)


def test_microphones_follow_their_channels_or_their_numbered_keys():
    shuffled = (3, 0, 4, 2, 1)
    by_channel = [{"channel": mic + 1, "position": LISTS[mic]} for mic in shuffled]
    for tree in (by_channel, {f"mic{mic + 1}": LISTS[mic] for mic in shuffled}):
        assert_points(read("a.json", json.dumps(tree)))


def layout(channels=(1, 2, 3, 4, 5), radius=1.0, keys=("GenericLayout", "Elements")):
    elements = [
        {"Azimuth": azimuth, "Elevation": elevation, "Radius": radius}
        | {"IsImaginary": False, "Channel": channel, "Gain": 1.0}
        for azimuth, elevation, channel in zip(AZIMUTHS, ELEVATIONS, channels, strict=True)
    ]
    elements.insert(2, elements[0] | {"Elevation": -90, "IsImaginary": True, "Gain": 0})
    return json.dumps({"Name": "Ball", keys[0]: {"Name": "Sensors", keys[1]: elements}})


def test_plugin_layouts_follow_their_channels_and_lose_imaginary_elements():
    device = read("a.json", layout([3, 1, 2, 5, 4]), radius=0.04)
    assert_points(device, POINTS[[1, 2, 0, 4, 3]])
    assert not notes(device)
    device = read("a.json", layout([1, 2, 4, 5, 8], 0.04, ("LoudspeakerLayout", "Loudspeakers")))
    assert_points(device)
    assert device.channels == [1, 2, 4, 5, 8]


def odas(channels="2, 3, 4, 5, 6", recorded=8):
    mic = "# A capsule\n{{ mu = ({:+.12f}, {:+.12f}, {:+.12f}); angle = (80.0, 100.0); }}"
    return (
        f'version = "2.1";\nraw:\n{{ nChannels = {recorded}; interface: {{ type = "file"; }} }}\n'
        f"mapping: {{ map: ({channels}); }}\n"
        "general: { epsilon = 1E-20; samplerate: { mu = 16000; sigma2 = 0.01; };\n"
        f"mics = ({','.join(mic.format(*point) for point in LISTS)}); }};\nsst: {{ target: (); }}"
    )


@pytest.mark.parametrize(
    ("channels", "recorded", "words"),
    [
        ("2, 3, 4, 5, 6", 8, "channels are 2 to 6"),
        ("1, 2, 3, 4, 5", 8, "channels are 1 to 5"),
        ("2, 1, 3, 4, 5", 5, "channels are 2, 1, 3, 4, 5"),
        ("1, 2, 3, 4, 5", 5, ""),
    ],
)
def test_odas(channels, recorded, words):
    device = read("a.cfg", odas(channels, recorded))
    assert_points(device)
    assert words in notes(device) if words else not notes(device)


def hark(kind="microphone", system="cartesian"):
    line = '<position x="{}" y="{}" z="{}" id="{}" path=""/>'
    points = "".join(line.format(*LISTS[i], i) for i in (1, 0, 2, 4, 3))
    group = f'<positions type="{kind}" coordinate="{system}">{points}</positions>'
    return f'<hark_xml version="1.3"><config><nfft>512</nfft></config>{group}</hark_xml>'


def test_hark_in_xml_and_in_its_older_text():
    assert_points(read("a.xml", hark()))
    lines = ["Position {},{},{},{}".format(i, *point) for i, point in enumerate(LISTS)]
    head = ["MICARY-LocationFile", "Version=1.0", "# date 2010.5.14", "NumOfPosition=5"]
    assert_points(read("a.dat", "\n".join(head + lines)))


def save_mat_73(name, variables):
    """HDF5 behind a 512-byte header, with matrices transposed and structs as groups."""

    def put(group, key, value):
        if isinstance(value, dict):
            node, kind = group.create_group(key), "struct"
            for field in value.items():
                put(node, *field)
        elif isinstance(value, str):
            codes = np.array([list(map(ord, value))], np.uint16)
            node, kind = group.create_dataset(key, data=codes.T), "char"
        else:
            node, kind = group.create_dataset(key, data=np.atleast_2d(value).T * 1.0), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(name, "w", userblock_size=512) as file:
        for variable in variables.items():
            put(file, *variable)
    with Path(name).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(9) + b"\x02IM")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_mat_73])
@pytest.mark.parametrize(
    "variables",
    [
        {"R": POINTS.T, "fs": 16_000, "spacing_cm": 4, "signal": np.ones((9000, 5))},
        {"array": {"name": "ball", "unit": "mm", "pos": 1000 * POINTS}},
        {"cfg": {"mics": dict(zip("xyz", POINTS.T, strict=True)), "c": 343}},
        {"azi": AZIMUTHS, "ele": ELEVATIONS, "r": 0.04},
        {"positions": POINTS, "other": 2 * POINTS},
    ],
)
def test_matlab(save, variables):
    save("a.mat", variables)
    assert_points(read("a.mat"))


def test_matlab_struct_arrays_and_text():
    mics = np.array([(point, "cardioid") for point in POINTS], [("pos", "O"), ("pattern", "O")])
    scipy.io.savemat("a.mat", {"mics": mics})
    assert_points(device := read("a.mat"))
    assert device.omni.tolist() == [0.5] * 5
    np.savetxt("ascii.mat", POINTS)
    assert_points(read("ascii.mat"))


def test_numpy_archives_and_records():
    np.savez("a.npz", mics_cm=100 * POINTS, rate=16_000)
    np.save("a.npy", np.rec.fromarrays(POINTS.T[::-1], names="z,y,x"))
    for name in ("a.npz", "a.npy"):
        assert_points(read(name))


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def test_a_workbook_with_titles_other_sheets_and_a_unit_in_its_format():
    table = [[None, f"M{i}", *point] for i, point in enumerate((1000 * POINTS).tolist())]
    old = [["x", "y"], [0.1, 0], [0, 0.1]]
    book = workbook(
        Notes=[["Rev.", 2]], Old=old, Mics=[["Ball"], [], [None, "Mic", *"XYZ"], *table]
    )
    for row in book["Mics"]["C4:E8"]:
        for cell in row:
            cell.number_format = '0.0" mm"'
    book.save("both.xlsx")
    assert "Hide all but one" in refused("array", "both.xlsx")
    book["Old"].sheet_state = "hidden"
    book.save("a.xlsx")
    assert_points(read("a.xlsx"))


@pytest.mark.parametrize(
    ("cell", "words"), [("=A2*2", "C2 has no saved result"), ("#DIV/0!", "line 2: z is '#DIV/0!'")]
)
def test_a_workbook_with_a_formula_that_has_no_value(cell, words):
    workbook(Mics=[list("xyz"), [0.01, 0, cell], [0, 0.01, 0]]).save("a.xlsx")
    assert words in refused("array", "a.xlsx")


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.json", layout(), "placeholder. Give --radius"),
        ("a.json", layout([1, 2, 2, 3, 4]), "Channel is '2' for one"),
        ("a.cfg", odas("1, 2"), "2 channels, but general.mics has 5"),
        ("a.cfg", odas()[:-30], "not a valid ODAS"),
        ("a.xml", hark("tsp"), "positions of sources"),
        ("a.xml", hark(system="polar"), "'polar'"),
        ("a.yaml", "mics:\n- [0, 0.1, 0\n- [0.1, 0, 0]", "not valid YAML.*line 2"),
        ("a.yaml", "mic: [0, 0.1, 0]\nmic: [0.1, 0, 0]\nmic: [0, 0, 0]", "'mic' twice"),
        ("a.yaml", "- [0, 0.1, 0]\n- 0.1 0 0\n- [0, 0, 0]", "item 2"),
        ("a.yaml", "- {x: 0, y: 0.1}\n- {x: 0.1, y: 0, z: 0.1}", "microphone 1: z is empty"),
        ("a.yaml", "{x: [0, 0.1], y: [0.1, 0], height: [0.1, 0.2]}", "under 'height'"),
        ("a.yaml", "{x: [0, 0.1], y: [0.1, 0], z: [0.1]}", "differ in length"),
        ("a.yaml", f"left_mics: {LISTS}\nright_mics: {LISTS}", "several lists"),
        ("a.yaml", f"mics: {LISTS}\npattern: [omni, omni]", "5 microphones but 2 of pattern"),
        ("a.yaml", "m1: [0, 0.1, 0]\nm2:\nm3: [0.1, 0, 0]", "'m2' is no position"),
        ("a.yaml", "rate: 16000\nchannels: [1, 2, 3]", "no list of microphones"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_files_are_refused_with_the_cause(name, text, words):
    with pytest.raises(AmbibenchError, match=f"^{name}: .*{words}"):
        read(name, text)


@pytest.mark.parametrize(
    "content",
    [
        b"RIFF" + bytes(400_000),
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
        b"%PDF-1.7\n1 0 obj\n2 0 obj",
        b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
        b"<svg><circle cx='1' cy='2'/></svg>",
        b"[mic1]\nx = 0.1\ny = 0\n",
        None,
    ],
    ids=lambda content: repr(content)[:12],
)
def test_a_file_of_no_known_format_is_told_so(content):
    with zipfile.ZipFile("file", "w") as archive:
        archive.writestr("word/document.xml", "")
    if content:
        Path("file").write_bytes(content)
    assert "file: it is in no known format" in refused("array", "file")


TEXTS = [("a.cfg", odas()), ("a.xml", hark()), ("a.json", layout(radius=0.04))]
TEXTS += [("a.yaml", yaml.dump(tree, default_flow_style=None)) for tree in TREES.values()]


@settings(max_examples=150)
@given(
    st.sampled_from(TEXTS),
    st.integers(0, 500),
    st.integers(0, 40),
    st.text("1,:-\n[]{}", max_size=2),
)
def test_a_mangled_file_is_read_or_refused(tmp_path_factory, sample, at, cut, insert):
    name, text = sample
    try:
        device = read(tmp_path_factory.getbasetemp() / name, text[:at] + insert + text[at + cut :])
    except AmbibenchError as error:
        assert f"{name}: " in str(error)
    else:
        assert np.isfinite(device.positions).all()


@pytest.mark.parametrize(
    "name",
    [
        "01-list.yaml",
        "08-plugin-layout.json",
        "09-odas.cfg",
        "10-hark.xml",
        "11-hyphenated-unit.txt",
        "14-v73.mat",
    ],
)
def test_the_example_inputs(name):
    radius = 0.04 if name.endswith(".json") else None
    device = read(SAMPLES / "inputs" / name, radius=radius)
    np.testing.assert_allclose(device.positions, 0.04 * TETRAHEDRON, atol=1e-5)
