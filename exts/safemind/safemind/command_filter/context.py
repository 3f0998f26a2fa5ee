"""The semantic encoder's inputs."""

import re
import zlib

import numpy as np

ROUGHNESS_SCALE = 10.0
"""From the terrain scan's standard deviation to the roughness feature."""
TEXT_SIZE = 512
FEATURES = {
    "speed": 1.0,
    "tracking_error": 0.15,
    "robot_size": 0.5,
    "roughness": 0.3,
    "model_error": 0.3,
    "confidence": 1.0,
    "uncertainty": 0.2,
    "region_speed": 1.0,
}
"""The robot's, the terrain's and the region's, each with its typical size."""


def text_features(kind: str, label: str, words: str) -> np.ndarray:
    """A hashed bag of the rule's kind and label, and of its words' letter triples, which survive typos."""
    features = np.zeros(TEXT_SIZE, np.float32)
    for word in set(re.findall(r"[^\W\d_]+", words.casefold())):
        for start in range(len(word)):
            features[zlib.crc32(f"<{word}>"[start : start + 3].encode()) % (TEXT_SIZE // 2)] += 0.2
    for name, start in ((kind, 0), (label, 1), (label[::-1], 2)):
        features[TEXT_SIZE // 2 + zlib.crc32(name.encode(), start) % (TEXT_SIZE // 2)] += 1.0
    return features.clip(max=2)
