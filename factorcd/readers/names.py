"""What the usual names of columns mean."""

import re
from functools import lru_cache

_WORDS = {
    "user": "user uid u customer cust visitor member client reviewer rater person account profile shopper "
    "buyer reader listener viewer player student subscriber session row doc document",
    "item": "item iid product prod movie film artist song track album book isbn asin sku article game anime "
    "show video business restaurant recipe joke beer stockcode stock content col column term word",
    "context": "tag context",
    "rating": "rating rate stars star overall",
    "value": "value val score count cnt weight play playcount listen click view purchase quantity qty amount "
    "frequency freq preference strength confidence intensity grade vote hours minutes seconds duration",
    "time": "time timestamp ts date datetime epoch unixtime when created",
    "calendar": "day month year hour weekday",
    "label": "id index idx name key sample gene cell barcode subject patient title no nr wavelength "
    "wavenumber transaction invoice",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_SUFFIXES = ("id", "idx", "index", "key", "no", "nr", "num", "number", "code", "uuid", "name", "title")
# Where a second word makes one of these the user or item itself; with any other, it is a property.
_QUALIFIERS = ("parent", "anon", "anonymous", "raw", "hashed", "external")
_SPANS = ("play", "watch", "view", "listen", "dwell", "read", "total")  # play_time may be an amount
_SUMMARIES = ("avg", "average", "mean", "min", "max", "helpful")


@lru_cache(maxsize=1024)
def meaning(name: str) -> tuple[str | None, int]:
    """A column's role, and how strongly its name claims it: userId (2) over user_name (1)."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].{0,40}[)\]]|:[a-z_]+$", "", name[:100]))
    words = [word for word in re.findall(r"[^\W_]+", spaced.lower()) if word not in _QUALIFIERS]
    joined = "".join(words)
    if role := _role(joined):
        return role, 2
    for suffix in _SUFFIXES:
        role = _role(joined.removesuffix(suffix)) or _role(joined.removeprefix(suffix))
        if role in ("user", "item", "context", "label"):
            return role, 1 if suffix in ("name", "title") else 3 if suffix.endswith("id") else 2
    if len(words) < 2 or any(word in _SUMMARIES for word in words):
        return None, 0
    if words[-1] == "time" and words[0] in _SPANS:
        return None, 0
    last = _role(words[-1])
    if last == "time" or words[-1] in ("at", "on", "utc") or words[0] in ("date", "timestamp"):
        return "time", 1
    if last in ("rating", "value"):
        return last, 1
    return ("label", 1) if "id" in (words[0], words[-1]) else (None, 0)


def is_attribute(name: str) -> bool:
    """Whether this usually describes a user or an item, and not the pair."""
    return re.search(r"price|cost|(?<![a-z])(age|zip|lat|lon)(?![a-z])", name.lower()) is not None


def is_category(name: str) -> bool:
    """Whether whole numbers under this name are labels, and not amounts."""
    last = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:100]).lower())[-1:]
    return bool(last and re.fullmatch(r"(?:tag|genre|category|brand|zip)?(?:id|code)?s?|categories", last[0]))


def is_locus(name: str) -> bool:
    return name.lower() in ("chr", "chrom", "chromosome", "start", "end", "stop", "length", "pos", "position")


def is_count(name: str) -> bool:
    return re.search(r"count|cnt|plays|listens|clicks|views|purchases|qty|quantity", name.lower()) is not None


def is_unnamed(name: str) -> bool:
    """Whether this is what pandas, R or a spreadsheet calls a column without a name."""
    return re.fullmatch(r"|#|Unnamed: \d+|__index_level_\d+__|__range_index__|\.\.\.1", name) is not None


def names_pair(names: list[str] | tuple[str, ...]) -> bool:
    """Whether a header of modest width names both a user and an item."""
    return len(names) <= 200 and {"user", "item"} <= {meaning(name)[0] for name in names}


def _role(word: str) -> str | None:
    return _ROLES.get(word) or (_ROLES.get(word[:-1]) if word.endswith("s") and len(word) > 3 else None)


def is_title(name: str) -> bool:
    """Whether a column of features is named like one that holds what people call an item."""
    return bool(
        re.search(
            r"(?i)(?:title|headline)s?$|^(?:item|product|movie|film|article|track|song|book)?.?name$", name
        )
    )
