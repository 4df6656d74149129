"""Text from the user's files, made safe to show."""


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot move a cursor or forge a line of a log."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
