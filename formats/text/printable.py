"""Makes a user's text safe to show."""


def printable(text: str) -> str:
    """Put a space in place of each character that a terminal or a header would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
