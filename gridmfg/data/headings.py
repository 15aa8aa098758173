"""What a column's heading hints at. The values decide; a hint settles what they leave open."""

import re


def _hint(words: str, parts: str = "$^") -> re.Pattern[str]:
    """`words` count only as whole words, and `parts` anywhere."""
    return re.compile(rf"\b(?:{words})\b|{parts}")


START = _hint(
    "from|von|ab|beginn|anfang|d[eé]but|desde|inicio|inizio|van|fra|från|od|alku",
    r"start|begin|開始|开始|начал",
)
END = _hint(
    "he|end(e|ed|ing)?|stop|finish|until|till?|bis|fine?|fim|hasta|einde?|tot|slutt?|koniec|loppu",
    r"(hour|interval|period|time|date)end|\bend(time|date|zeit)|^to\b|\bto( \(.*| utc)?$"
    "|終了|结束|конец|оконч",
)
PUBLICATION = _hint(
    "run|issued?|loaded|stand|maj",
    "publi|creat|updat|modif|receiv|export|insert|ingest|revis|ver(ö|oe)ff|erstell|a[ck]tuali"
    "|mise à jour|aggiorn|公表|更新|发布|публик",
)
LOCAL = _hint("lt|loc", "lo[ck]a+l|orts|paikallis|местн|現地|本地")
PERIOD = _hint("^(he|sp|hr|h|time)$", "p[eé]riod|hour|heure|stunde|hora|interval|slot|step")
PART_OF_HOUR = _hint("min|int", "minut|interval|quart|viertel|分")
IDENTITY = _hint("id|bus|node|zone|area|site|home|house", "customer|meter|kunde|client")
YEAR = _hint("year|yr|yyyy|jahr|ann[ée]e|año|ano|anno|jaar|år|rok|vuosi|год|年")
MONTH = _hint("month|mo|monat|mois|m[eê]s|mese|maand|m[åa]n[ae]d|miesiąc|kuukausi|месяц|月")
DAY = _hint("day|dy|tag|jour|d[ií]a|giorno|dag|dzień|päivä|день|日")
CALENDAR = re.compile(f"{YEAR.pattern}|{MONTH.pattern}|{DAY.pattern}|day|week|dat[aeu]|fecha")


def folded(name: str) -> str:
    """A name without its letter case and spacing."""
    return " ".join(name.replace("\ufeff", "").casefold().split())


def words_of(heading: str) -> str:
    """In lower case and apart: "HourUTC" and "hour_utc" are both "hour utc"."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", heading)
    return " ".join(apart.casefold().split())


def hints(hint: re.Pattern[str], heading: str) -> bool:
    return hint.search(words_of(heading)) is not None
