"""Suggested settings are shown in a form, where a long tail of digits gets in the way."""


def significant(number: float, digits: int = 4) -> float:
    return float(f"{number:.{digits}g}")
