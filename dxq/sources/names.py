"""Files whose names say that they come with data and hold none."""

import re

_NOT_DATA = re.compile(
    r"(read_?me|licen[cs]e|copying|changelog|manifest)([-_. ].*)?"
    r"|(notes?|about|(md5|sha\d*|check)_?sums?|checksum)(\.txt)?"
    r"|\..*|_success|_(common_)?metadata|thumbs\.db|desktop\.ini|~\$.*"
    r"|.*\.(md|rst|rtf|pdf|docx?|html?|png|jpe?g|md5|sha\d+|(md5|sha\d+)sums?|sig|asc|crc)",
    re.IGNORECASE,
)


def is_companion_name(path: str) -> bool:
    """Whether a file in a folder or an archive is a README, a checksum, a picture or the like."""
    return _NOT_DATA.fullmatch(re.split(r"[/\\]", path)[-1]) is not None
