"""What every link's codec shares."""


class BadPacket(ValueError):
    """Its message is the reason, in a word or two."""
