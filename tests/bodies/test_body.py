import signal
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import reference
from helpers import cli, decibels, in_process, refused
from real_data import plane_wave

import ambibench
from ambibench.errors import AmbibenchError
from ambibench.memory import Allowance
from ambibench.signals import Terminated, stopping_on_sigterm

trimesh = pytest.importorskip("trimesh")
pytest.importorskip("mmgpy")

from ambibench.bodies import run  # noqa: E402
from ambibench.bodies.levels import levels  # noqa: E402
from ambibench.bodies.shapes import load_body, nearest_points  # noqa: E402
from ambibench.bodies.solver import Scatterer  # noqa: E402
from ambibench.bodies.tasks import solve_frequency  # noqa: E402

GRID = reference.fibonacci(60)
PHONE = np.array([[75, 20, 0], [-75, -20, 0], [60, -25, 4], [-55, 25, -4]]) / 1000
BODY = "body", "box:150,75,8", "--array", "phone.txt", "--sample-rate", 4000, "--out", "phone.sofa"


def solved(body, frequencies, fineness=1):
    tasks = run.frequency_tasks(body, np.array(frequencies, float), len(GRID), fineness)
    return np.array([solve_frequency(task) for task in tasks])


@pytest.fixture
def coarse(monkeypatch):
    monkeypatch.setattr("ambibench.bodies.levels._FEWEST_TRIANGLES", 200)
    monkeypatch.setattr("ambibench.bodies.remeshing._NEAR_EDGE", 0.01)
    monkeypatch.setattr(run, "connect", in_process)
    np.savetxt("phone.txt", PHONE)


def test_a_sphere_agrees_with_the_series_through_the_resonances_of_its_inside():
    radius = 0.045
    trimesh.creation.icosphere(4, 1000 * radius).export("ball.stl")
    on_it, off_it = radius * reference.fibonacci(3), np.array([[0, 0.047, 0], [0.04, 0, -0.04]])
    # The zeros of the spherical Bessel functions j0, j1 and j2.
    resonances = np.array([np.pi, 4.4934, 5.7635]) * reference.C / (2 * np.pi * radius)
    frequencies = np.array([125, 2000, *resonances, 7000])
    found = solved(load_body("ball.stl", np.vstack([on_it, off_it])), frequencies)
    for mic, position in enumerate(on_it):
        expected = plane_wave(position, "rigid", frequencies, GRID)
        assert max(map(decibels, found[:, mic], expected)) < -30
    k, n = 2 * np.pi * frequencies[:, None] / reference.C, np.arange(25)
    for mic, position in enumerate(off_it, 3):
        r = np.linalg.norm(position)
        scattered = reference.spherical_jn(n, k * radius, True) / reference.hankel(
            n, k * radius, True
        )
        modes = reference.spherical_jn(n, k * r) - scattered * reference.hankel(n, k * r)
        legendre = reference.eval_legendre(n[:, None], GRID @ position / r)
        assert max(map(decibels, found[:, mic], (2 * n + 1) * 1j**n * modes @ legendre)) < -30


def test_a_thin_box_is_symmetric_and_converges():
    mics = np.array([[0.03, 0.01, 0.004], [-0.03, -0.01, 0.004]])
    body = load_body("box:80,40,8", mics)
    [task] = run.frequency_tasks(body, np.array([4000.0]), len(GRID))
    scatterer = Scatterer(task.corners, task.microphones, task.first_resonance)
    found, turned = (scatterer.responses(task.wavenumber, GRID * s) for s in (1, [-1, -1, 1]))
    assert decibels(turned[1], found[0]) < -35
    assert decibels(solved(body, [4000], fineness=0.6)[0], found) < -30
    assert decibels(found[0], plane_wave(mics[0], "free", np.array([4000.0]), GRID)[0]) > -10


def test_the_file_is_an_ordinary_sofa_file_and_a_stopped_run_resumes(coarse, monkeypatch):
    def stopping(work, tasks):
        yield from ((task, work(task)) for task in tasks[:5])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(run, "connect", lambda *_: nullcontext(SimpleNamespace(map=stopping)))
        assert "will take about" in refused(*BODY)
    assert not Path("phone.sofa").exists()
    assert "Solving 11 frequencies, after the 5 of an earlier run" in cli(*BODY).stderr
    assert sorted(path.name for path in Path().iterdir()) == ["phone.sofa", "phone.txt"]
    with pytest.warns(UserWarning, match="ends at 2000 Hz"):
        array = ambibench.load_array("phone.sofa", sample_rate=4000, directions=60)
    np.testing.assert_allclose(array.positions, PHONE, atol=1e-9)
    # These lie between the solved frequencies.
    bins = [1, 9, 23]
    expected = solved(load_body(BODY[1], PHONE), array.frequencies[bins])
    assert (array.baffle, array.atf_distance) == ("measured", np.inf)
    assert decibels(array.atf[bins], expected) < -25


def test_remeshing_leaves_the_handlers_of_signals_in_place(coarse):
    with pytest.raises(Terminated), stopping_on_sigterm():
        levels(load_body(BODY[1], PHONE), np.array([1000.0]))
        signal.raise_signal(signal.SIGTERM)


def test_what_cannot_fit_in_memory_is_refused_with_a_rate_that_can(coarse, monkeypatch):
    monkeypatch.setattr(run, "available_memory", lambda: Allowance(1e9, "on this machine"))
    assert "--sample-rate 24000 would fit" in refused(*BODY, "--sample-rate", 96_000)


def rounded_phone():
    """As a CAD program exports it: long slivers on its round edges, and two triangles a side."""
    ball = trimesh.creation.uv_sphere(3, [8, 8]).vertices
    corners = np.array(list(product((-72, 72), (-34.5, 34.5), (-1, 1))))
    return trimesh.convex.convex_hull((corners[:, None] + ball).reshape(-1, 3))


def with_faces(mesh, change):
    return trimesh.Trimesh(mesh.vertices, change(np.array(mesh.faces)), process=False)


def some_reversed(faces):
    faces[::3] = faces[::3, ::-1]
    return faces


def cracked(mesh, plugged):
    """Some triangles are cut in two, but their neighbours are not. Slivers may plug the cracks."""
    a, b, c = np.array(mesh.triangles[::9]).swapaxes(0, 1)
    pieces = [[a, (a + b) / 2, c], [(a + b) / 2, b, c], *[[a, b, (a + b) / 2]] * plugged]
    soup = [np.delete(mesh.triangles, slice(None, None, 9), 0), *(np.stack(p, 1) for p in pieces)]
    return trimesh.Trimesh(**trimesh.triangles.to_kwargs(np.vstack(soup)), process=False)


BOX = trimesh.creation.box([150, 75, 8]).subdivide().subdivide()
FAULTS = {
    "slivers.stl": (rounded_phone, "millimetres"),
    "inches.obj": (lambda: BOX.copy().apply_scale(1 / 25.4), "inches"),
    "centimetres.ply": (lambda: BOX.copy().apply_scale(0.1), "centimetres"),
    "metres.STL": (lambda: BOX.copy().apply_scale(0.001), "in metres"),
    "inside out.stl": (lambda: with_faces(BOX, lambda faces: faces[:, ::-1]), "Reversed"),
    "some reversed.stl": (lambda: with_faces(BOX, some_reversed), "Reversed"),
    "holes.stl": (
        lambda: with_faces(BOX, lambda faces: np.delete(faces, [0, 1, 2, 3, 99], 0)),
        "Holes",
    ),
    "cracks.stl": (lambda: cracked(BOX, False), "150 × 75"),
    "flat slivers.stl": (lambda: cracked(BOX, True), "150 × 75"),
    "twice.stl": (lambda: with_faces(BOX, lambda faces: np.vstack([faces, faces[:9]])), "150 × 75"),
    "hollow.stl": (lambda: BOX + trimesh.creation.box([140, 70, 4]), "inside the body"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_mesh_as_people_save_it_gives_even_triangles_on_the_same_surface(name):
    make, words = FAULTS[name]
    make().export(name, Path(name).suffix.lower()[1:])
    body = load_body(name, PHONE + np.array([0, 0, 0.0003]))
    assert words in " ".join(body.notes)
    assert body.is_on_surface.all()
    np.testing.assert_allclose(body.microphones[2:], PHONE[2:], atol=1e-6)
    [level] = levels(body, np.array([1000.0]))
    mesh = trimesh.Trimesh(**trimesh.triangles.to_kwargs(1000 * level.corners))
    assert mesh.is_volume
    assert mesh.volume == pytest.approx(150 * 75 * 8, rel=0.04)
    assert len(mesh.faces) < 3000
    assert np.degrees(np.quantile(mesh.face_angles.min(1), 0.05)) > 15
    assert nearest_points(body.surface, mesh.vertices[::20] / 1000)[1].max() < 0.001


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: with_faces(BOX, lambda faces: faces[BOX.face_normals[:, 2] < 1]), "it is open"),
        (lambda: BOX + trimesh.creation.box([20, 20, 30]), "pass through each other"),
        (lambda: BOX + BOX.copy().apply_translation([0, 75, 8]), "more than two triangles"),
        (lambda: BOX.copy().apply_scale(1000), "no device's size"),
    ],
)
def test_a_mesh_that_cannot_be_repaired_is_refused(make, words):
    make().export("bad.stl")
    with pytest.raises(AmbibenchError, match=words):
        levels(load_body("bad.stl", PHONE), np.array([1000.0]))


def test_bad_input_is_refused(coarse):
    def refusal(shape, *more):
        return " ".join(refused("body", shape, *BODY[2:], *more).split())

    assert "box:X,Y,Z" in refusal("box:150,75")
    assert "in millimetres" in refusal("box:0.15,0.075,0.008")
    assert "is no shape" in refusal("sphere:40")
    assert "does not exist" in refusal("absent.stl")
    assert "End its name in .sofa" in refusal("box:150,75,8", "--out", "phone.wav")
    assert "microphone 3 lies 6.0 mm inside it; microphone 4 lies" in refusal("box:150,75,20")
    assert "microphone 3 lies" in refusal("cylinder:77.7,20")
    assert "share their origin" in load_body("box:60,40,8", PHONE).notes[-1]
    for content in (
        b"",
        b"ply\nformat ascii 1.0\nelement vertex 9\n",
        BOX.export(file_type="ply")[:900],
    ):
        Path("bad.ply").write_bytes(content)
        assert "bad.ply" in refusal("bad.ply")
    assert not Path("phone.sofa").exists()
