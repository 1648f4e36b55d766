"""Write numbers with as many digits as their precision deserves."""

import math
from collections.abc import Iterable


def number_format(errors: Iterable[float], values: Iterable[float] = ()) -> str:
    """Pick a format that shows the smallest error to two digits or more."""
    sizes = [error for error in errors if 0 < error < math.inf]
    sizes = sizes or [abs(value) / 10 for value in values if 0 < abs(value) < math.inf] or [0.01]
    decimals = 1 - math.floor(math.log10(min(sizes)))
    if decimals > 6 or decimals < -6:
        return ".3e"
    return f".{max(decimals + 1, 0) if decimals < 3 else decimals}f"


def write(value: float, spec: str) -> str:
    """Format a number, with no minus sign on a rounded zero."""
    text = format(value, spec)
    return format(abs(value), spec) if text == format(-0.0, spec) else text


def percent(share: float) -> str:
    """Write a share, never rounding a few rows to none or most rows to all."""
    if 0 < share < 0.001:
        return "<0.1%"
    if 0.999 < share < 1 - 1e-12:
        return ">99.9%"
    return f"{share:.1%}" if 0 < share < 0.01 or 0.99 < share <= 0.999 else f"{share:.0%}"


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def significant(value: float, digits: int) -> str:
    """Round to some significant digits, with an exponent only for extreme sizes."""
    text = f"{value:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e9 else text
