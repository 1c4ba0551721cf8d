"""Warnings for a reader, who can change nothing. A warning states a doubt, and then gives the analyst advice."""

import re

from studyrunner.messages import sentences_of

_VERBS = (
    "add|check|choose|compare|consider|correct|fill|give|keep|leave|list|lower|make|merge|name|narrow|pass|put|raise|"
    "read|recode|remove|report|run|save|see|set|split|try|use|write"
)
_IMPERATIVE = re.compile(rf"(^|[,;:] (or |and |then |so )?|^otherwise )({_VERBS}) ", re.IGNORECASE)
_SETTING = re.compile(r"[a-z_]=\S|\b(data|alpha|propensity|estimator|inference|neighbours|clustering)\.[a-z]|`")


def doubt_in(message: str) -> str:
    """Its first sentence, and those that follow until one tells the analyst what to do."""
    first, *rest = sentences_of(message)
    is_advice = [bool(_IMPERATIVE.search(sentence) or _SETTING.search(sentence)) for sentence in rest]
    return " ".join([first, *rest[: [*is_advice, True].index(True)]])
