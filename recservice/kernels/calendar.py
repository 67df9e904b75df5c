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


@step
def date_of(days: int) -> tuple[int, int, int]:
    """The year, month and day that lie this many days after 1970-01-01.

    This is the inverse of `days_before`. The calendar repeats in eras of 400 years.
    """
    era, day = (days + 719_468) // 146_097, (days + 719_468) % 146_097
    year = (day - day // 1460 + day // 36_524 - day // 146_096) // 365
    day -= 365 * year + year // 4 - year // 100
    month = (5 * day + 2) // 153  # March is 0.
    return 400 * era + year + (month >= 10), (month + 2) % 12 + 1, day - (153 * month + 2) // 5 + 1
