"""Makes a user's text safe to show."""


def printable(text: str, instead: str = " ") -> str:
    """Put `instead` in place of each character that a terminal or a header would act on."""
    return "".join(letter if letter.isprintable() else instead for letter in text)
