"""Warnings for a reader, who can change nothing. A warning states a doubt, and then gives the analyst advice."""

import re

from studyrunner.messages import sentences_of
from studyrunner.plugin.base import KINDS

_VERBS = (
    "add|check|choose|compare|consider|correct|fill|give|keep|leave|list|lower|make|merge|name|narrow|pass|put|raise|"
    "read|recode|remove|report|run|save|see|set|split|try|use|write"
)
_IMPERATIVE = re.compile(rf"(^|[,;:] (or |and |then |so )?|^otherwise )({_VERBS}) ", re.IGNORECASE)
_SETTING = re.compile(
    rf"\b({'|'.join([*KINDS, 'data', 'alpha', 'ratios', 'permutations', 'cluster_weights'])})[.=]\w|`"
)
#: A sentence that starts so has no doubt of its own before its advice.
_CONDITION = re.compile(r"(If|To|For|With|Otherwise|Unless|Where)\b")
#: A sentence that starts so goes on about the one before it.
_GOES_ON = re.compile(r"(That|It|Its|This|Then|Otherwise|Either|Both)\b")
#: Which subgroup a warning concerns. It comes last, after any advice.
_SCOPE = re.compile(r" \(for (?:(?! \(for ).)*\)\.$")


def doubt_in(message: str) -> str:
    """Its first sentence, and of the others what does not tell the analyst what to do."""
    scope = _SCOPE.search(message)
    first, *rest = sentences_of(f"{message[: scope.start()]}." if scope else message)
    kept, follows_advice = [first], False
    for sentence in rest:
        imperative = _IMPERATIVE.search(sentence)
        doubt = sentence[: imperative.start()] + "." if imperative else sentence
        is_advice = doubt == "." or _SETTING.search(doubt) or (imperative and _CONDITION.match(doubt))
        is_dropped = bool(is_advice or (follows_advice and _GOES_ON.match(sentence)))
        kept += [doubt] * (not is_dropped)
        follows_advice = is_dropped or bool(imperative)
    doubts = " ".join(kept)
    return doubts.removesuffix(".") + scope[0] if scope else doubts
