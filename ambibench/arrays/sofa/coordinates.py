"""Where a SOFA file's sources and receivers are, seen from the listener."""

import numpy as np

from ambibench.acoustics.conventions import FloatArray, unit_vectors
from ambibench.arrays.geometry.grid import LENGTHS, unit_of, words
from ambibench.arrays.sofa.variables import Variables
from ambibench.errors import AmbibenchError

PLANE_WAVE_METRES = 1e6
"""The source distance that stands for plane waves, since SOFA has no infinity."""

_LARGEST_ARRAY_METRES = 1.2
_LARGEST_ARRAY_CENTIMETRES = 15
_SLACK = 1e-3
_X, _Z = np.eye(3)[[0]], np.eye(3)[[2]]


class Coordinates:
    """Positions in Cartesian metres. ``mistakes`` lists what had to be corrected to get them."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self.mistakes: list[str] = []

    def receivers(self) -> FloatArray:
        """(receiver, measurement, 3) in the listener's frame; either axis may have size 1."""
        points = self._points("ReceiverPosition", "RCM", "RC", "C")
        if (radius := np.linalg.norm(points, axis=-1).max()) <= _LARGEST_ARRAY_METRES:
            return points
        unit = "mm" if radius > _LARGEST_ARRAY_CENTIMETRES else "cm"
        self.mistakes.append(
            f"ReceiverPosition reaches {radius:.3g} m, so it seems to be in {unit}"
        )
        return points * LENGTHS[unit]

    def sources(self, measurements: int, emitters: int) -> FloatArray:
        """(measurement, emitter, 3) in the listener's frame, for data of those sizes."""
        points = self._by_measurement("SourcePosition", measurements)[:, None]
        if "EmitterPosition" in self._variables or emitters > 1:
            source_moves = bool(np.ptp(points, axis=0).any())
            offsets = self._emitters(measurements, emitters, source_moves)
            if offsets.any():
                if not source_moves and not self._variables.values("SourcePosition").any():
                    points = 0 * points  # Here a radius of 0 is meant: the rig is centred.
                points = points + offsets @ self._frame("Source", measurements)
        if "ListenerPosition" in self._variables:
            points = points - self._by_measurement("ListenerPosition", measurements)[:, None]
        points = points @ self._frame("Listener", measurements).mT
        return np.broadcast_to(points, (measurements, emitters, 3))

    def _emitters(self, measurements: int, emitters: int, source_moves: bool) -> FloatArray:
        """(measurement, emitter, 3) in the source's frame."""
        offsets = self._points("EmitterPosition", "ECM", "EC", "C").swapaxes(0, 1)
        if len(offsets) not in (1, measurements) or emitters not in (1, offsets.shape[1]):
            raise AmbibenchError(
                f"its data is {measurements} measurements by {emitters} emitters, but "
                f"EmitterPosition is {len(offsets)} by {offsets.shape[1]}."
            )
        if offsets.shape[:2] == (1, measurements) and emitters == 1 and not source_moves:
            return offsets.swapaxes(0, 1)  # A rig of loudspeakers, measured one after another.
        return offsets if emitters > 1 else offsets.mean(1, keepdims=True)

    def _frame(self, owner: str, measurements: int) -> FloatArray:
        """The front, left and up of the listener or the source, as (measurement, axis, 3)."""
        view, above = f"{owner}View", f"{owner}Up"
        front = self._by_measurement(view, measurements) if view in self._variables else _X
        up = self._by_measurement(above, measurements) if above in self._variables else _Z
        if above in self._variables and not self._variables.text(f"{above}:Type"):
            # Writers leave the Cartesian default beside a spherical view, where it means "front".
            is_default = (self._variables.values(above, "MC", "C") == _Z).all()
            if is_default and np.abs(np.vecdot(front, up)).max() > _SLACK:
                up = _Z
        left = np.cross(up, front)
        if np.linalg.norm(left, axis=1).min() < 1e-9:
            raise AmbibenchError(f"{view} and {above} do not give an orientation.")
        frame = np.stack(np.broadcast_arrays(front, left, np.cross(front, left)), axis=1)
        return frame / np.linalg.norm(frame, axis=2, keepdims=True)

    def _by_measurement(self, name: str, measurements: int) -> FloatArray:
        points = self._points(name, "MCI", "MC", "C")[:, 0]
        if len(points) not in (1, measurements):
            raise AmbibenchError(
                f"its data has {measurements} measurements, but {name} has {len(points)}."
            )
        return points

    def _points(self, name: str, *layouts: str) -> FloatArray:
        """A position variable, with its second axis, the coordinates, moved to the end."""
        values = np.moveaxis(self._variables.values(name, *layouts), 1, -1)
        kind, units = self._system(name)
        if values.shape[-1] != 3:
            raise AmbibenchError(f"{name} has {values.shape[-1]} coordinates, not 3.")
        metres = LENGTHS.get(units[-1], 1)
        if kind == "cartesian" and units[0] in LENGTHS:
            return values * metres
        if kind == "cartesian":
            self.mistakes.append(f"{name} is typed cartesian, but its units are angles")
        angles = self._radians(name, values[..., :2], are_radians=units[0] == "rad")
        directions = unit_vectors(angles[..., 0], self._elevations(name, angles[..., 1]))
        if name.endswith(("View", "Up")):
            return directions
        # A source's radius is sometimes left at 0, and the direction still counts.
        unstated = PLANE_WAVE_METRES if name == "SourcePosition" else 0
        return directions * np.where(values[..., 2:] == 0, unstated, values[..., 2:] * metres)

    def _system(self, name: str) -> tuple[str, list[str]]:
        """A variable's type and units. An up vector with no type of its own has the view's."""
        text, view = self._variables.text, name.removesuffix("Up") + "View"
        if name.endswith("Up") and not text(f"{name}:Type") and view in self._variables:
            name = view
        kind, label = text(f"{name}:Type").lower(), text(f"{name}:Units") or "metre"
        if "harmonics" in kind:
            raise AmbibenchError(
                f"{name} is in spherical harmonics. Give the responses of single microphones to "
                "single directions."
            )
        units = [unit_of(word) or "" for word in words(label)]
        if not units or "" in units or kind not in ("", "cartesian", "spherical"):
            raise AmbibenchError(f"{name} has the type {kind!r} in {label!r}, which is not known.")
        return kind or ("cartesian" if units[0] in LENGTHS else "spherical"), units

    def _radians(self, name: str, angles: FloatArray, are_radians: bool) -> FloatArray:
        """The ``angles`` in radians. A label that their range contradicts counts as a mistake."""
        small = np.abs(angles).max() <= 2 * np.pi + _SLACK
        if small and not are_radians and np.ptp(angles.reshape(-1, 2), axis=0).max() > 1:
            self.mistakes.append(
                f"the angles of {name} stay within 2π: they seem radians labelled as degrees"
            )
            return angles
        if are_radians and not small:
            self.mistakes.append(
                f"the angles of {name} exceed 2π: they seem degrees labelled as radians"
            )
        return angles if are_radians and small else np.radians(angles)

    def _elevations(self, name: str, angles: FloatArray) -> FloatArray:
        """Elevations in radians. Angles beyond 90° are taken for colatitudes, as a mistake."""
        if np.cos(angles).min() >= -_SLACK:
            return angles
        if angles.min() < -_SLACK or angles.max() > np.pi + _SLACK:
            raise AmbibenchError(f"the elevations of {name} lie beyond ±90°. Are columns swapped?")
        self.mistakes.append(
            f"{name} has elevations up to {np.degrees(angles.max()):.0f}°, so it seems to hold "
            "colatitude stored as elevation"
        )
        return np.pi / 2 - angles
