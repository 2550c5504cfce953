"""Telling a geometry file's format, by its content before its name."""

import re
from pathlib import Path

from ambibench.arrays.geometry.formats.json_file import json_grid
from ambibench.arrays.geometry.formats.matlab import matlab_grid
from ambibench.arrays.geometry.formats.numpy_file import numpy_grid
from ambibench.arrays.geometry.formats.odas import odas_grid
from ambibench.arrays.geometry.formats.toml_file import toml_grid
from ambibench.arrays.geometry.formats.workbook import workbook_grid
from ambibench.arrays.geometry.formats.xml_file import xml_grid
from ambibench.arrays.geometry.formats.yaml_file import yaml_grid
from ambibench.arrays.geometry.grid import Grid, tidy, unknown_format
from ambibench.arrays.geometry.text import text_grid
from ambibench.errors import AmbibenchError
from ambibench.files import read_text

_MOST_TEXT_BYTES = 300_000
_MOST_BINARY_BYTES = 20_000_000
_OTHER_FORMATS = {
    rb"\x89HDF": "It is HDF5: if it is a SOFA file, end its name in .sofa.",
    rb"\xd0\xcf\x11\xe0|PK.*opendocument": "Save a spreadsheet as .xlsx, with no password.",
    rb"RIFF|RF64|fLaC|OggS|caff": "It is a sound file.",
    rb"%PDF|\{\\rtf": "It is a document: copy its table to a text file.",
}
# Lines that only a mesh has: in STL, PLY and STEP. Other formats are known by their suffixes.
_MESH = re.compile(rb"^[ \t]*facet normal |^element face [1-9]|^ISO-10303-21;", re.MULTILINE)
_MESH_SUFFIXES = (".stl", ".3mf", ".glb", ".fbx")
_ODAS = re.compile(r"\bmics\s*[=:]\s*\(.*\bmu\s*[=:]", re.DOTALL)
_YAML_LIST = re.compile(r"^ *- +([\[{]|- |\w+: *[-+.\d\[{]|\w+:.*\n +\w+:)", re.MULTILINE)


def read_grid(path: Path) -> Grid:
    """The cells of a geometry file of any known format."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        opening = file.read(_MOST_TEXT_BYTES)
    head = opening[:128]
    # An OBJ file with no faces is a list of points. In a large one the faces come later.
    is_obj = suffix == ".obj" and (b"\nf " in opening or len(opening) == _MOST_TEXT_BYTES)
    if suffix in _MESH_SUFFIXES or is_obj or _MESH.search(opening):
        raise AmbibenchError(
            "it is a mesh of a body's surface, which does not say where the microphones are. Give "
            "a table of their positions (x, y, z), or a SOFA file of the device's responses."
        )
    is_zip = head.startswith(b"PK\x03\x04") and b"opendocument" not in head
    if head.startswith(b"\x93NUMPY") or (is_zip and b".npy" in head):
        reader = numpy_grid
    elif b"\0" in head and (suffix == ".mat" or head.startswith(b"MATLAB")):
        reader = matlab_grid
    elif is_zip:
        reader = workbook_grid
    else:
        for mark, advice in _OTHER_FORMATS.items():
            if re.match(mark, head, re.DOTALL):
                raise unknown_format(advice)
        return _text_formats(tidy(read_text(path, _MOST_TEXT_BYTES, legacy=True)), suffix)
    if path.stat().st_size > _MOST_BINARY_BYTES:
        raise AmbibenchError("it is over 20 MB. Save the positions in a file of their own.")
    return reader(path)


def _text_formats(text: str, suffix: str) -> Grid:
    """The grid of a text file, whose format is known by its content or else by its suffix."""
    if "\0" in text:
        raise unknown_format()
    text = re.sub(r"(?m)^```\w*$", "", text)  # The fence of code that was copied from Markdown.
    first = text.lstrip()[:1]
    if first == "<":
        return xml_grid(text)
    if _ODAS.search(text):
        return odas_grid(text)
    if suffix == ".toml":
        return toml_grid(text)
    grid = None
    if suffix in (".yaml", ".yml") or _YAML_LIST.search(text):
        grid = yaml_grid(text)
    elif first in ("{", "[") or re.search(r'{\s*"', text):
        grid = json_grid(text)
    return grid or text_grid(text)
