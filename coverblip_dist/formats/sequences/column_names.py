"""What the header of a schedule's column means."""

import difflib
import logging
import re

from coverblip_dist.errors import InputError

# How people name each quantity, once case, units and separators are gone.
_NAMES = {
    "flip": r"(rf|excitation|nominal)?(fa|flip|flipangle|alpha|α|angle)s?|rfpulses?|rf",
    "tr": r"trs?|repetitiontimes?",
    "te": r"tes?|echotimes?",
    "phase": r"(rf|pulse|fa|flip)?(phase|ph|phi|φ)(angle)?s?",
    "receiver_phase": r"(receiver|rx|adc)phases?",
    "acquire": r"acquired?|adc",
}
_UNITS = {
    "deg": r"deg|degs|degrees?",
    "rad": r"rads?|radians?",
    "fraction": r"fraction|frac|relative|rel|scale",
    "percent": r"percent|pct",
    "ms": r"ms|msec|millisec(ond)?s?",
    "s": r"s|secs?|seconds?",
    "us": r"[uµμ]s(ec)?|microseconds?",
}
_ADDED = {"extension", "offset", "extra", "added", "delta"}
_FILLERS = {"of", "in", "base", "nominal", "list", "train", "array", "pattern", "values"}
_COUNTERS = r"|#|n|i|no|nr|idx|index|(pulse|frame|row|shot|tr)(no|nr|number|index)?|unnamed0"
_REMARKS = r"notes?|comments?|remarks?|labels?|names?|descriptions?"

log = logging.getLogger(__name__)


def meaning(name: str) -> tuple[str, str | None, bool] | None:
    """The quantity and unit of a header such as "FA (deg)", and whether it adds to a base."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    name = name.replace("°", " deg").replace("º", " deg").replace("%", " percent")
    words = re.findall(r"[^\W_]+", name)
    units = {u: w for w in words for u, pattern in _UNITS.items() if re.fullmatch(pattern, w)}
    stem = "".join(word for word in words if word not in {*units.values(), *_ADDED, *_FILLERS})
    for quantity, pattern in _NAMES.items():
        if re.fullmatch(pattern, stem) and len(units) <= 1:
            added = quantity in ("tr", "te") and bool(_ADDED & {*words})
            return quantity, next(iter(units), None), added
        if glued := re.fullmatch(f"(?:{pattern})(?P<unit>deg|rad|ms)", stem):
            return quantity, glued["unit"], False
    return None


def pass_over(source: str, name: str, phase_given: bool) -> None:
    """Leave a column unused, unless it may be the RF phase, whose absence nothing would show."""
    plain = re.sub(r"[\W_]", "", name.lower())
    if re.fullmatch(f"{_COUNTERS}|{_REMARKS}", plain) or plain.isdigit():
        return
    like_phase = "phas" in plain or difflib.get_close_matches(plain, ["phase", "phasedeg"], 1, 0.7)
    if like_phase and not phase_given:
        raise InputError(
            source,
            f"it is unclear whether {name!r} is the RF phase",
            f'in the spec, set phase_deg = "{name}" if so, and phase_deg = 0 if not',
        )
    log.warning("%s: %r is not used", source, name)
