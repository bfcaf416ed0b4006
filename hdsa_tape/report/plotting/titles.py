"""The answers' titles for a paper, whose reader has met neither θ nor the figure before."""

from __future__ import annotations

from hdsa_tape.answers.custom import BUILT_IN

# Whole phrases, since θ is also what many users call a control.
_PHRASES = {
    "that θ gives": "that the fixed inputs give",
    "How θ changes": "How the fixed inputs change",
    "With θ fixed, and with θ uncertain": "With the inputs fixed, and with them uncertain",
    "beside the estimate with θ fixed": "beside the estimate with them fixed",
    "ith θ uncertain": "ith the inputs uncertain",
    "ith θ fixed": "ith the inputs fixed",
    "with θ exact": "with the inputs exact",
    "with θ estimated": "with the inputs estimated",
    "with θ's error": "with the inputs' errors",
    "What the data say of θ": "What the data say of the inputs",
}
_WHOLE = {
    "from θ": "from the fixed inputs",
    "From θ": "From the fixed inputs",
    "Left from θ": "Left from the fixed inputs",
    "θ's share of the variance": "The fixed inputs' share of the variance",
    "θ at the joint peak": "The inputs at the joint peak",
    "The change of θ": "The change of the fixed inputs",
    "The leading mode of that": "The leading pattern of the uncertainty from model error",
    "Of that, second order": "Spread of second order",
    "Its deviation (with the inputs' errors)": "That estimate's total deviation",
    "In the tails": "Effective samples in the tails",
    "The correction": "The correction for model error",
    "The corrected estimate": "The estimate, corrected for model error",
    "The error, from the runs": "The model's error, from the runs of the better model",
    "The error, as assumed": "The model's error, as assumed",
    "How far the estimate moves": "How far the estimate moves as the problem is refined",
    "The weights that were tried": "The factors on the regularisation that were tried",
}
_OF_REFINE = ("The effects", "The forecasts", "The set indices", "The largest indices")


def for_paper(kind: str, words: str) -> str:
    """Reword a title, a heading or a key of an answer. A user's own answer keeps its words."""
    if kind not in BUILT_IN:
        return words
    if kind == "refine" and words in _OF_REFINE:
        return f"{words}, as the problem is refined"
    for phrase, plain in _PHRASES.items():
        words = words.replace(phrase, plain)
    title, colon, control = words.partition(": ")
    return _WHOLE.get(title, title) + colon + control
