"""Unknown keywords, and what was probably meant by them."""

import difflib
from collections.abc import Iterable


class UnknownKeywordError(TypeError, ValueError):
    """A TypeError as in any Python call, and a ValueError like all other bad input."""


def _sided(ours: str, theirs: str) -> dict[str, str]:
    """Both sides of a limit, in the ways in which people write them."""
    marks = dict(min=("min", "lb", "lower"), max=("max", "ub", "upper"))
    return {
        " ".join(f"{name}_{side}" for name in ours.split()): " ".join(
            f"{word}{mark} {mark}{word}" for word in theirs.split() for mark in marks[side]
        )
        for side in marks
    }


# Our keywords, of which the first that a call knows is suggested, and the words of MATLAB's toolbox and other
# packages for them. Case and underscores do not count.
_WORDS = {
    "horizon": "n np p hp ph predictionhorizon nhorizon horizonlength",
    "control_horizon": "nc m hc ch",
    "blocks": "moveblocking blocking",
    "dt": "ts tstep sampletime samplingtime timestep",
    "A": "ad",
    "B": "bd bu",
    "E": "bw bv",
    "Q": "qx wx stateweight",
    "Qy": "wy mwt ywt outputvariables outputweight",
    "R": "qu wu lwt uwt manipulatedvariables inputweight",
    "R_rate": "qdu rdu rd rdelta wdu nwt duwt rterm manipulatedvariablesrate",
    "QN": "qf pf qxn qt we mterm terminalcost terminalweight",
    "y_ref x_ref": "ref reference setpoint sp ysp ry yr target",
    "x_ref": "xr xsp xgoal xtarget",
    "u_ref": "ur ru usp utarget mvtarget",
    "d c": "w md disturbance",
    "u_last": "uprev uminus1 lastu lastmv lastmove uold",
    "y": "ym ymeas measurement",
    "x0": "xinit initialstate",
    "u_price r": "price",
    "y_soft_l2 g_soft_l2": "ecr cwt epsfeas",
    "observer": "estimator estim kalman",
    "delay": "inputdelay iodelay deadtime",
    "u_op": "u0 unominal",
    "y_op": "y0 ynominal",
    "inputs": "inputname inputnames",
    "outputs": "outputname outputnames",
    "states": "statename statenames",
    "tol": "epsabs epsrel eps tolerance",
    "max_iter": "maxiterations maxit",
    **_sided("u", "u mv input"),
    **_sided("x", "x state"),
    **_sided("y g", "y g ov output"),
    **_sided("rate", "du deltau Δu rate urate mvrate slew"),
}
_MEANINGS = {word.lower(): ours.split() for ours, words in _WORDS.items() for word in words.split()}
# Where the same letter in the other case is a keyword too, but not the one that is meant.
_EXACT_MEANINGS = {"r": ["y_ref"]}
_HOMES = {
    **dict.fromkeys(("delay", "x_op", "u_op", "y_op", "d_op", "inputs", "outputs", "states"), "mpcqp.Plant(...)"),
    **dict.fromkeys(
        ("rate_min", "rate_max", "R_rate", "Qy", "x_ref", "y_ref", "u_ref", "control_horizon", "blocks", "observer"),
        "mpcqp.Controller(...)",
    ),
}


def _plain(name: str) -> str:
    return name.lower().replace("_", "")


def _advice(name: str, known: list[str]) -> str:
    word = _plain(name)
    respelt = [other for other in (*known, *_HOMES) if _plain(other) == word]
    meanings = _EXACT_MEANINGS.get(name, []) + respelt + _MEANINGS.get(word, [])
    if here := [meaning for meaning in meanings if meaning in known]:
        return f"did you mean {here[0]!r}?"
    if elsewhere := [meaning for meaning in meanings if meaning in _HOMES]:
        return f"{elsewhere[0]!r} is a keyword of {_HOMES[elsewhere[0]]}"
    # A word with a meaning of its own is no typing error. Nor is one that is a limit on something else.
    plain = {_plain(other): other for other in known}
    close = [] if meanings else difflib.get_close_matches(word, plain, n=1, cutoff=0.7)
    if close and not (word[-3:] in ("min", "max") and word[:-3] != close[0][:-3] and len(word) <= 5):
        return f"did you mean {plain[close[0]]!r}?"
    return f"expected one of {', '.join(known)}"


def refuse_unknown(given: Iterable[str], known: Iterable[str], what: str) -> None:
    names = list(known)
    for name in given:
        if name not in names:
            raise UnknownKeywordError(f"unknown {what} {name!r}: {_advice(name, names)}")
