"""A run folder is replayed as it was analysed, so a key that it lacks keeps its old behaviour."""

from typing import Any

# For each key that is newer than the first release: the value that acts as its absence did.
_AS_BEFORE: dict[str, dict[str, Any]] = {
    "input": {"find_start": False, "echo_weights": "first_volume", "echo_times_s": None},
    "model": {"rest": [], "cca_weights": "restricted", "censor_jump_mm": 0.0},
    "inference": {"sequential_noise": "modelled"},
    "quality": {
        "within_mm": 0.0,
        "feedback_follows_r": 1.0,
        "feedback_sd_percent": 0.0,
        "feedback_hold_s": 0.0,
    },
    "rules": {"edition": 1},
    "preprocess": {"least_match": -1.0},
    "sham": {"triggers": "donor"},
}


def as_analysed(recorded: dict[str, Any]) -> dict[str, Any]:
    """The settings of a run.json, with every key that its writer did not know."""
    return recorded | {name: keys | recorded.get(name, {}) for name, keys in _AS_BEFORE.items()}
