"""Each baseline's real-time factor on one thread, and its time over `ls`'s.

    python benchmarks/encoders.py

The scene is white-0002, with six microphones. Times are medians of five, after a warm-up.
"""

from functools import partial
from statistics import median

import common

from ambibench import load_encoder

METHODS = ("ls", "ls-far", "ls-robust", "linear", "si", "parametric", "wiener-net", "sd")


def main() -> None:
    scene, factors = common.scene_of_six_microphones(), {}
    for name in METHODS:
        encode = partial(load_encoder(name).encode, scene.mixture, scene.array)
        encode()
        factors[name] = median(common.seconds(encode) for _ in range(5)) / 2.5
        print(f"{name}: {factors[name]:.2g}, {factors[name] / factors['ls']:.1f} times ls's")


if __name__ == "__main__":
    main()
