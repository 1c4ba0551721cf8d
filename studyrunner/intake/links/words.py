"""The words by which the headers of a table of links hint at their roles. Each is a pattern for `says`."""

SOURCE = r"source|src|from|ego|sender|respondent|resp|nominator|origin|own|self|row|i"
TARGET = (
    r"target|tgt|to|alter|receiver|recipient|nominee|friends?|neighbou?rs?|peers?|contacts?|partners?"
    r"|dst|dest|destination|other|col|j"
)
AN_END = rf"^({SOURCE}|{TARGET})( ?id| \d+)*$"
UNIT = r"id|no|num|number|code|key|name|node|vertex|unit|person|individual|hh|household|column|best"
#: A column so named says whether the row is a link at all.
IS_A_LINK = r"^(is |has |are )?(link|linked|edge|tie|tied|connected|connection|adjacent|adj|neighbou?rs?)$"
FLAG = r"\b(status|active|valid|confirmed|current|include|included|keep|exists?|present)\b"
WEIGHT = r"\b(weights?|wt|strength|value|sign|count|freq|frequency|times|intensity)\b|^[wn]$"
DISTANCE = r"\b(dist|distance|distances|km|miles|met(er|re)s|length|travel)\b|^(d|dist\w*)$"
WAVE = r"\b(wave|round|period|timepoint|phase|semester)\b|^(survey )?(year|visit|time|date|day|month|session|t)$"
#: Other amounts, which are not ids whatever their values.
AMOUNT = r"\b(age|year|years|duration|minutes|hours|days|score|income)\b"
#: A column so named describes the two units or their tie, so its zeros deny no link.
DESCRIPTION = r"^(same|both)\b|\b(sex|gender|female|male|kin|relative|family|mutual|reciprocal|reciprocated)\b"
#: A value that denies a link.
DENIAL = r"^(no?|not|non|none|never|false|absent|inactive|former|ended|dissolved|denied|unconfirmed|enemy|negative)\b"
