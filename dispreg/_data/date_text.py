"""These functions read dates and times that are stored as text, where it has only one meaning."""

import datetime
import re
from collections.abc import Iterable

DAY_FIRST = "day first"
MONTH_FIRST = "month first"

# This pattern matches an English month's name, in full or abbreviated.
MONTH_NAME = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# A year needs four digits, since two show neither the century nor which number is the year.
_YEAR = r"(?P<year>\d{4})"
_NAME = rf"(?P<name>{MONTH_NAME})"
_DAY = r"(?P<day>\d\d?)(st|nd|rd|th)?"
_WEEKDAY = r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_TIME = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d)([.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[ap]m)?"
)
_ZONE = r" ?(?P<utc>z|utc|gmt)?(?P<offset>[-+]\d\d(:?\d\d)?)?"
_TIME_OF_DAY = re.compile(_TIME, re.IGNORECASE)


def _with_optional_time(date_pattern: str) -> re.Pattern[str]:
    return re.compile(rf"{date_pattern}((t|,? | at ){_TIME}{_ZONE})?", re.IGNORECASE)


# In this form, either of the first two numbers may be the day.
_YEAR_LAST = _with_optional_time(rf"(?P<first>\d\d?)[-/.](?P<middle>\d\d?)[-/.]{_YEAR}")
_DATE_FORMS = (
    _YEAR_LAST,
    _with_optional_time(rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}"),
    _with_optional_time(rf"{_WEEKDAY}({_DAY}[-/. ]*)?{_NAME}[-/, ]*{_YEAR}"),
    _with_optional_time(rf"{_WEEKDAY}{_NAME}[-/ ]?{_DAY}[-/, ]+{_YEAR}"),
    _with_optional_time(rf"{_YEAR}[-/ ]{_NAME}([-/ ]{_DAY})?"),
    re.compile(r"(?P<year>(1[6-9]|20)\d\d)[-/](?P<month>\d\d)"),
    re.compile(rf"{_YEAR}[- ]?q(?P<quarter>[1-4])", re.IGNORECASE),
)
# These start the forms of ISO 8601 that name a week or have no hyphens. Eight digits alone are not
# among them, since those may be a number or a code.
_RARE_ISO_START = re.compile(r"\d{4}-W\d\d|\d{8}T\d")
# Databases write dates and times in these forms.
_SQL_TIME = r"\d\d:\d\d(:\d\d(\.\d+)?)?"
SQL_FORM = re.compile(rf"\d{{4}}-\d\d-\d\d([T ]{_SQL_TIME})?|{_SQL_TIME}")


def possible_orders(texts: Iterable[str]) -> set[str]:
    """Return the orders of day and month that suit all the dates such as 25/12/2024."""
    orders = {DAY_FIRST, MONTH_FIRST}
    for text in texts:
        if match := _YEAR_LAST.fullmatch(text):
            if int(match["first"]) > 12 >= int(match["middle"]):
                orders.discard(MONTH_FIRST)
            if int(match["middle"]) > 12 >= int(match["first"]):
                orders.discard(DAY_FIRST)
    return orders


def needs_order(text: str) -> bool:
    """Tell whether text such as 03/04/2024 gives different dates in the two orders."""
    match = _YEAR_LAST.fullmatch(text)
    if match is None:
        return False
    numbers = {int(match["first"]), int(match["middle"])}
    return len(numbers) == 2 and min(numbers) >= 1 and max(numbers) <= 12


def _time_from(fields: dict[str, str]) -> datetime.time:
    hour = int(fields.get("hour", 0))
    if "half" in fields and hour <= 12:
        hour = hour % 12 + (12 if fields["half"].lower() == "pm" else 0)
    zone = None
    if "offset" in fields:
        zone = datetime.time.fromisoformat(f"00:00{fields['offset']}").tzinfo
    elif "utc" in fields:
        zone = datetime.UTC
    microsecond = int(fields.get("fraction", "").ljust(6, "0")[:6])
    minute = int(fields.get("minute", 0))
    return datetime.time(hour, minute, int(fields.get("second", 0)), microsecond, zone)


def _date_from(fields: dict[str, str], order: str | None) -> datetime.date:
    """Make a date. A month or a quarter stands for its first day."""
    day = int(fields.get("day", 1))
    if "first" in fields:
        first = int(fields["first"])
        middle = int(fields["middle"])
        is_day_first = order == DAY_FIRST or (order is None and first > 12)
        day = first if is_day_first else middle
        month = middle if is_day_first else first
    elif "name" in fields:
        month = _MONTHS.index(fields["name"][:3].lower()) + 1
    elif "quarter" in fields:
        month = 3 * int(fields["quarter"]) - 2
    else:
        month = int(fields["month"])
    return datetime.date(int(fields["year"]), month, day)


def _fields(match: re.Match[str]) -> dict[str, str]:
    return {name: text for name, text in match.groupdict().items() if text}


def parse_text(text: str, order: str | None) -> datetime.datetime | datetime.time | None:
    """Read a date or a time of day, or return None if the text is neither.

    Without an ``order``, the caller must rule out the text that ``needs_order``.
    """
    try:
        if match := _TIME_OF_DAY.fullmatch(text):
            return _time_from(_fields(match))
        if SQL_FORM.fullmatch(text) or _RARE_ISO_START.match(text):
            return datetime.datetime.fromisoformat(text)
        for form in _DATE_FORMS:
            if match := form.fullmatch(text):
                fields = _fields(match)
                return datetime.datetime.combine(_date_from(fields, order), _time_from(fields))
    except ValueError:
        # The text has the form of a date but names none, as 30 February does.
        return None
    return None
