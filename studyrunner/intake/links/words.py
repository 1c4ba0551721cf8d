"""The words by which the headers of a table of links hint at their roles. Each is a pattern for `says`."""

SOURCE = r"source|src|from|ego|sender|respondent|nominator|origin|own|self|row|i"
TARGET = (
    r"target|tgt|to|alter|receiver|recipient|nominee|friends?|neighbou?rs?|peers?|contacts?|partners?"
    r"|dst|dest|destination|other|col|j"
)
UNIT = r"id|no|num|number|code|key|name|node|vertex|unit|person|individual|hh|household|column|best"
#: A column so named says whether the row is a link at all.
IS_A_LINK = r"^(is |has |are )?(link|linked|edge|tie|tied|connected|connection|adjacent|adj|neighbou?rs?)$"
FLAG = r"\b(status|active|valid|confirmed|current|include|included|keep|exists?|present)\b"
WEIGHT = r"\b(weights?|wt|strength|value|sign|count|freq|frequency|times|intensity)\b|^[wn]$"
DISTANCE = r"\b(dist|distance|distances|km|miles|met(er|re)s|length|travel)\b|^(d|dist\w*)$"
WAVE = r"\b(wave|year|round|period|visit|time|timepoint|phase|date|day|month|semester|session)\b|^t$"
#: A value that denies a link.
DENIAL = r"^(no?|not|non|none|never|false|f|absent|inactive|former|ended|dissolved|denied|unconfirmed|enemy|negative)\b"
