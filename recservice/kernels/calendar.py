"""Gregorian calendar arithmetic for kernels, which cannot use `datetime`."""

from recservice.kernels.compiler import step


@step
def days_before(year: int, month: int) -> int:
    """The number of days from 1970-01-01 to the first day of a month. Month 13 is next January.

    This is the "days from civil" formula. It starts each year in March, so that the leap day is the
    last day of a year.
    """
    year, month = year + (month - 3) // 12, (month - 3) % 12
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 - 719_468
