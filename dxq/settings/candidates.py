"""The names of the candidates."""

import re
from difflib import get_close_matches

DEFAULT_SET = "default"  # stands for the 21 standard candidates
ANNUAL = ("gev", "glo", "lp3")  # fitted to a whole sample of annual maxima, by moments

_NAME = re.compile(r"([a-z]+)[ _-]?([0-9]{0,12}\.?[0-9]{0,17})")
_EXAMPLES = {"top": "50", "q": "0.99", "pwm": "50", "hill": "50", "gev": "365"}
_SYNONYMS = {"gpd": "top", "pot": "top", "quantile": "q", "p": "q", "weissman": "hill"}
_ANNUAL_SPELLINGS = {"glo": "^gl|logistic", "lp3": "^lp|pearson|^pe?3", "gev": "^gev.?l"}
_PLAIN = ("empirical", DEFAULT_SET)


def _parameter(family: str, text: str) -> float | None:
    """The number that ends a name, if it suits the family."""
    if family == "q":
        return float(text) if re.fullmatch(r"0?\.\d*[1-9]\d*", text) and float(text) < 1 else None
    return int(text) if text.isdigit() and int(text) > 0 else None


def _suggestion(name: str) -> str:
    for annual, spellings in _ANNUAL_SPELLINGS.items():
        if re.search(spellings, name):
            return f" Did you mean {annual}?"
    word = "".join(re.findall("[a-z]", name))
    number = "".join(re.findall("[0-9.]", name))[:12]
    close = get_close_matches(word, [*_PLAIN, *_EXAMPLES, *_SYNONYMS], n=1)
    if not close:
        return ""
    family = _SYNONYMS.get(close[0], close[0])
    if family in _PLAIN:
        return f" Did you mean {family}?"
    if family == "q" and not number.startswith(("0", ".")):  # a percentage
        number = "0." + number.replace(".", "")
    return f" Did you mean {family}{number if _parameter(family, number) else _EXAMPLES[family]}?"


def parse_candidate(name: str) -> tuple[str, float]:
    """The family and the parameter in a name such as top50, or ValueError."""
    lowered = name.strip().lower()
    if lowered in (*_PLAIN, *ANNUAL):
        return lowered, 0
    match = _NAME.fullmatch(lowered)
    if match and match[1] in _EXAMPLES and (parameter := _parameter(match[1], match[2])):
        return match[1], parameter
    raise ValueError(
        f"unknown candidate {name!r}.{_suggestion(lowered)} The names are {DEFAULT_SET}, "
        "empirical, topK, pwmK and hillK (K excesses), qP (0 < P < 1), gevB (blocks of B), "
        "and for annual maxima gev, glo and lp3"
    )
