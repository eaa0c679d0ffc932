"""For tests of what a run does with its samples, where more turns of a loop would show nothing."""

LOOPS = {
    "models.constants.EVIDENCE_STEPS": (3, 6),
    "auto.constants.STRETCHES": 1,
    "auto.constants.DRAWS": 32,
    "auto.constants.PAIRS": (3, 3),
    "controls.constants.NETWORK_STEPS": 10,
    "controls.constants.TERM_STEPS": 2,
    "inference.scenarios._ALWAYS_ALLOWED_SCENARIOS": 2**13,
    "inference.scenarios._SCENARIOS_PER_SAMPLE": 5,
}


def shorten(patch):
    for name, value in LOOPS.items():
        patch.setattr(f"torchnest.{name}", value)
