"""The name of a link, whichever end is given first."""


def ends_of(a: str, b: str) -> tuple[str, str]:
    return (a, b) if a < b else (b, a)
