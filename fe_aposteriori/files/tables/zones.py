"""Time zones as a column or a header states them."""

import re

ZONE_HEADER = re.compile(r"tz(_cd)?|time_?zone|zeitzone|(utc|gmt|tz|time_?zone)_?offset(_\w+)?")
# Other countries use these too, so they count only beside the zone that they alternate with.
_SHARED = {"cst": "cdt", "pst": "pdt", "ast": "adt", "bst": "gmt"}
_HOURS_AHEAD = {
    name: hours
    for hours, names in {
        -10: "hst", -9: "akst", -8: "akdt pst", -7: "pdt mst", -6: "mdt cst", -5: "cdt est",
        -4: "edt ast", -3: "adt", 0: "utc gmt wet", 1: "west bst cet mez", 2: "cest mesz eet",
        3: "eest", 8: "awst", 9: "jst", 9.5: "acst", 10: "aest", 10.5: "acdt", 11: "aedt",
        12: "nzst", 13: "nzdt",
    }.items()
    for name in names.split()
}  # fmt: skip
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+]?)(0?\d|1[0-4])(?:(?::|(?<=[-+]\d\d))(00|30|45)|\.0+)?")


def is_zone(text: str) -> bool:
    """Whether a cell is a zone whatever its header says."""
    return bool(re.fullmatch(r"(UTC|GMT)[-+][\d:]+|[-+]\d\d:\d\d", text)) or (
        text.isupper() and text.casefold() in _HOURS_AHEAD and text not in ("WET", "WEST")
    )


def seconds_ahead(names: list[str]) -> list[float | None]:
    """Return the offset from UTC of each zone of one table, or None where it is not clear."""
    names = [name.casefold() for name in names]

    def ahead(name: str) -> float | None:
        if match := _OFFSET.fullmatch(name):
            return int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
        is_clear = name in _HOURS_AHEAD and _SHARED.get(name, name) in names
        return 3600 * _HOURS_AHEAD[name] if is_clear else None

    return list(map(ahead, names))
