"""Importing a user's encoder, with the modules that lie beside it or in the working folder.

Those folders come last on ``sys.path``, and only the user's own code sees into them. Otherwise a
library's optional import, such as pyroomacoustics's ``import sofa``, would run a user's script.
"""

import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterable
from importlib import import_module, machinery, util
from importlib.abc import Loader
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

_PYTHONS_OWN = ("<frozen", "<string>", sysconfig.get_path("stdlib"), sysconfig.get_path("scripts"))
_LOADERS = (
    (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
    (machinery.SourceFileLoader, machinery.SOURCE_SUFFIXES),
    (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
)

_folders: set[str] = set()
_packages: set[str] = set()
"""The top-level names of the modules that were asked for. They are the user's wherever they lie."""
_files: dict[str, tuple[str, str]] = {}
"""The path and the source of each file that was loaded, by the name of its module."""


def import_user_module(name: str, working_folder: str) -> ModuleType:
    """The module of that name, from what is installed or else from the working folder."""
    _packages.add(name.partition(".")[0])
    _admit([working_folder])
    return import_module(name)


def run_user_file(path: str, source: str, working_folder: str) -> ModuleType:
    """A new module made of ``source``, since the file at ``path`` may be on another machine."""
    name = f"ambibench_file_{hashlib.sha256(source.encode()).hexdigest()}"
    _files[name] = path, source
    _admit([str(Path(path).parent), working_folder])
    module = sys.modules[name] = util.module_from_spec(_FileLoader.spec(name))
    _FileLoader().exec_module(module)
    return module


def _admit(folders: Iterable[str]) -> None:
    """Let the user's code import from ``folders``, without letting libraries do so."""
    if _Finder.for_folder not in sys.path_hooks:
        sys.path_hooks.insert(0, _Finder.for_folder)
    for folder in folders:
        # A folder that the user has put on the path stays open to all.
        if folder not in sys.path:
            _folders.add(folder)
            sys.path_importer_cache.pop(folder, None)
            sys.path.append(_PathEntry(folder))
    if _FileLoader not in sys.meta_path:
        sys.meta_path.append(_FileLoader)


class _PathEntry(str):
    """New processes get ``sys.path`` by pickle. This entry takes the rules above along with it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _inherited_entry, (str(self), _packages, _files)


def _inherited_entry(folder: str, packages: set[str], files: dict[str, tuple[str, str]]) -> str:
    _packages.update(packages)
    _files.update(files)
    _admit([folder])
    return _PathEntry(folder)


class _FileLoader(Loader):
    """Loads the users' files by their modules' names, as a process pool does to find a function."""

    @classmethod
    def spec(cls, name: str) -> machinery.ModuleSpec:
        return machinery.ModuleSpec(name, cls())

    @classmethod
    def find_spec(cls, name: str, *_: object, **__: object) -> machinery.ModuleSpec | None:
        return cls.spec(name) if name in _files else None

    def exec_module(self, module: ModuleType) -> None:
        module.__file__, source = _files[module.__name__]
        exec(compile(source, module.__file__, "exec"), vars(module))


class _Finder(machinery.FileFinder):
    @classmethod
    def for_folder(cls, folder: str) -> "_Finder":
        if folder not in _folders:
            raise ImportError(f"{folder} is not a user's folder.")
        return cls(folder, *_LOADERS)

    def find_spec(self, name: str, target: ModuleType | None = None) -> machinery.ModuleSpec | None:
        spec = super().find_spec(name, target)
        wanted = "." in name or name in _packages
        return spec if spec and (wanted or _is_for_the_user(sys._getframe(1))) else None


def _is_for_the_user(frame: FrameType | None) -> bool:
    """Whether the user's code asks for the import under way, itself or through a library's call.

    ``torch.load`` and process pools, for instance, import the modules that a pickle names.
    """
    while frame and _package_of(frame) == "importlib":
        frame = frame.f_back
    if frame and _package_of(frame) == "multiprocessing":
        return True
    while frame and (package := _package_of(frame)) != "ambibench":
        code = frame.f_code
        if package in (*_packages, *_files) or not is_installed(code.co_filename):
            return True
        if code.co_name == "<module>" or dis.opname[code.co_code[frame.f_lasti]] == "IMPORT_NAME":
            return False
        frame = frame.f_back
    return False


def is_installed(path: str) -> bool:
    """Whether the source file belongs to Python or to an installed library, not to the user."""
    return path.startswith(_PYTHONS_OWN) or "site-packages" in path or "dist-packages" in path


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
