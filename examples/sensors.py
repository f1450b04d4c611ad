"""Sensors locate a sound from the bearings on which each heard it. A few bearings are echoes, and far off.

    peerfit fit examples/bearings.csv --objective examples.sensors:Source --split by:sensor

Running this file prints the data: eight simulated sensors, and a source at east 3, north 4.
"""

from pathlib import Path

import numpy as np


class Source:
    """Σ √(1 + d²), where d is the distance from a point to a bearing's line. An echo pulls only so hard."""

    names = ("east", "north")
    x0 = (0.0, 0.0)

    def __init__(self, data: Path) -> None:
        readings = np.genfromtxt(data, delimiter=",", names=True, ndmin=1)
        bearings = np.radians(readings["bearing"])
        self.normals = np.column_stack([np.cos(bearings), -np.sin(bearings)])
        self.offsets = self.normals[:, 0] * readings["east"] + self.normals[:, 1] * readings["north"]

    def gradient(self, point: np.ndarray) -> np.ndarray:
        distances = self.normals @ point - self.offsets
        return np.asarray((distances / np.hypot(1, distances)) @ self.normals)

    def value(self, point: np.ndarray) -> float:
        return float(np.hypot(1, self.normals @ point - self.offsets).sum())


if __name__ == "__main__":
    random = np.random.default_rng(0)
    print("sensor,east,north,bearing")
    for sensor, (east, north) in enumerate(random.uniform(-10, 15, (8, 2)).round(1)):
        for error in random.normal(0, np.where(random.random(6) < 0.1, 40, 1.5)):
            print(f"{sensor},{east},{north},{(np.degrees(np.arctan2(3 - east, 4 - north)) + error) % 360:.1f}")
