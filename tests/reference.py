"""The protocol's formulas, summed directly and slowly. Nothing here comes from ambibench."""

import itertools

import numpy as np
from scipy.special import eval_legendre, spherical_jn, spherical_yn

C = 343.0
RATE = 16_000


def hankel(n, x, derivative=False):
    return spherical_jn(n, x, derivative) - 1j * spherical_yn(n, x, derivative)


def response(position, baffle, frequencies, directions, distance):
    """H (frequency, direction) of one microphone."""
    k = 2 * np.pi * frequencies[:, None] / C
    if baffle == "free":
        rho = np.linalg.norm(distance * directions - position, axis=1)
        return distance / rho * np.exp(-1j * k * (rho - distance))
    a = np.linalg.norm(position)
    n = np.arange(45)
    legendre = eval_legendre(n[:, None], directions @ position / a)
    with np.errstate(all="ignore"):
        modes = (2 * n + 1) * hankel(n, k * distance) / hankel(n, k * a, True)
        modes *= -distance * np.exp(1j * k * distance) / (k * a**2)
    modes[frequencies == 0] = (2 * n + 1) / (n + 1) * (a / distance) ** n
    return np.nan_to_num(modes) @ legendre


def images(size, rt60, source, centre):
    """Directions, distances and gains of the images that the protocol keeps."""
    size, source, centre = (np.array(v, float) for v in (size, source, centre))
    surface = 2 * sum(a * b for a, b in itertools.combinations(size, 2))
    beta = np.exp(-12 * np.log(10) * size.prod() / (C * surface * rt60))
    reach = np.linalg.norm(source - centre) + C * rt60
    spans = [np.arange(-int(reach / side) - 2, int(reach / side) + 3) for side in size]
    cells = np.stack(np.meshgrid(*spans), -1).reshape(-1, 3)
    offsets = cells * size + np.where(cells % 2, size - source, source) - centre
    distances = np.linalg.norm(offsets, axis=1)
    keep = distances <= reach
    gains = beta ** np.abs(cells).sum(1) / distances
    return (offsets / distances[:, None])[keep], distances[keep], gains[keep]


def band_limit(f):
    fade = np.where(f < 7200, 1, 0.5 * (1 + np.cos(np.pi * (f - 7200) / 800)))
    return f**4 / (f**4 + 1e4) * fade


def transfer(size, rt60, source, centre, positions, baffle, frequencies):
    """The room's transfer functions (microphones + 4, frequency), without G. No frequency is 0."""
    u, d, g = images(size, rt60, source, centre)
    positions = np.array(positions, float)
    steering = np.stack([np.ones(len(u)), u[:, 1], u[:, 2], u[:, 0]])
    rho = np.linalg.norm(d[:, None] * u - positions[:, None], axis=-1)
    a = np.linalg.norm(positions[0])
    if baffle == "rigid":
        orders = np.arange(32)
        weights = [g * d * eval_legendre(n, positions @ u.T / a) for n in orders]
    out = np.zeros((len(positions) + 4, len(frequencies)), complex)
    step = max(1, 200_000 // len(d))
    for first in range(0, len(frequencies), step):
        bins = slice(first, first + step)
        k = 2 * np.pi * frequencies[bins] / C
        kd = np.outer(d, k)
        delay = np.exp(-1j * kd)
        out[-4:, bins] = (steering * g) @ delay
        if baffle == "free":
            for mic, path in enumerate(rho):
                out[mic, bins] = (g * d / path) @ np.exp(-1j * np.outer(path, k))
            continue
        # h_n(kd) by its upward recurrence from h_-1 and h_0: SciPy would take minutes.
        before, h = delay / kd, 1j * delay / kd
        for n in orders:
            total = (weights[n] @ h.view(float)).view(complex)
            out[:-4, bins] -= (2 * n + 1) * total / (k * a**2 * hankel(n, k * a, True))
            before, h = h, (2 * n + 1) / kd * h - before
    return out


def scene(row, signals):
    """Mixture and target of a manifest row, by steps 1 to 5 of the protocol."""
    room, array, length = row["room"], row["array"], 2**16
    frequencies = np.fft.rfftfreq(length, 1 / RATE)
    total = 0
    for source, signal in zip(row["sources"], signals, strict=True):
        spectra = np.zeros((len(array["positions"]) + 4, len(frequencies)), complex)
        spectra[:, 1:] = transfer(
            room["size"], room["rt60"], source["position"], array["centre"],
            array["positions"], array["baffle"], frequencies[1:],
        )  # fmt: skip
        spectra *= band_limit(frequencies) * np.fft.rfft(signal - signal.mean(), length)
        heard = np.fft.irfft(spectra)[:, :40_000]
        total = total + heard * 10 ** (source["level_db"] / 20) / np.sqrt(np.mean(heard[-4] ** 2))
    total = total / np.sqrt(np.mean(total[:-4] ** 2))
    return np.delete(total[:-4], array.get("removed", []), axis=0), total[-4:]
