"""What the simulator raises."""


class SimulationError(ValueError):
    """The room cannot be built as asked. The text is one sentence naming the cause."""
