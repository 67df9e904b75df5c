"""The Gregorian calendar, for kernels."""

from recservice.kernels.compiler import step


@step
def days_before(year: int, month: int) -> int:
    """From 1970 to the first of a month. Years are counted from March, so a leap day comes last."""
    year, month = year + (month - 3) // 12, (month - 3) % 12
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 - 719_468
