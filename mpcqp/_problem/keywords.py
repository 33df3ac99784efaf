"""Unknown keywords, and what was probably meant by them."""

import difflib
from collections.abc import Iterable

from .fields import FIELDS


class UnknownKeywordError(TypeError, ValueError):
    """A TypeError as in any Python call, and a ValueError like all other bad input."""


def _sided(ours: str, theirs: str) -> dict[str, str]:
    """Both sides of a limit and its penalties, in the ways in which people write them."""
    marks, words = dict(min="min lb lower", max="max ub upper", soft_l1="softl1", soft_l2="softl2 soft"), {}
    for side, own in marks.items():
        spellings = (f"{word}{mark} {mark}{word}" for word in theirs.split() for mark in own.split())
        words[" ".join(f"{name}_{side}" for name in ours.split())] = " ".join(spellings)
    return words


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
    "u_price r": "price uprice",
    "y_soft_l2 g_soft_l2": "ecr cwt epsfeas",
    "observer": "estimator estim kalman",
    "delay": "inputdelay iodelay deadtime",
    "x_op": "x0 xnominal",
    "u_op": "u0 unominal",
    "y_op": "y0 ynominal",
    "inputs": "inputname inputnames",
    "outputs": "outputname outputnames",
    "states": "statename statenames",
    "tol": "epsabs epsrel eps tolerance",
    "max_iter": "maxiterations maxit iterations",
    **_sided("u", "u mv input"),
    **_sided("x", "x state"),
    **_sided("y g", "y g ov output"),
    **_sided("rate", "du deltau Δu rate urate mvrate slew"),
    **_sided("gN", "gn terminal"),
}
_MEANINGS = {word.lower(): ours.split() for ours, words in _WORDS.items() for word in words.split()}
# A Problem and a Controller say some things in different ways, and the same letter in the other case is not what is
# meant. Each remark is for the calls that know the keyword before it.
_REMARKS = {
    "c": ("d", "did you mean 'd', which is added to the next state?"),
    "d": ("c", "did you mean 'c', which is added to the next state?"),
    "r": ("y_ref", "did you mean 'y_ref', the reference, or 'u_price', the linear cost of the inputs?"),
    **dict.fromkeys(("q", "qN"), ("x_ref", "a Controller forms the linear cost of the states from 'x_ref'")),
    "S": ("Qy", "a Controller has no cross weight: weigh an output y = C x + D u with 'Qy'"),
    "x0": ("x_ref", "a Controller takes the state with each call, as in controller(x)"),
}
_HARD = {f"{name}_soft_l{norm}" for name in ("u", "rate", "gN") for norm in (1, 2)}
_PLACES = {
    "mpcqp.Plant(...)": "delay x_op u_op y_op d_op inputs outputs states",
    "mpcqp.Problem(...) and Solver.update(...)": " ".join(FIELDS),
    "mpcqp.Controller(...) and Controller.update(...)": (
        "A B C D E dt continuous Q Qy R R_rate QN u_l1 x_ref y_ref u_ref u_price d u_min u_max rate_min rate_max x_min "
        "x_max y_min y_max x_soft_l1 x_soft_l2 y_soft_l1 y_soft_l2 CN gN_min gN_max control_horizon blocks observer "
        "iterations"
    ),
    "mpcqp.Controller(...) and of each call of it": "u_last",
    "mpcqp.Problem(...) and mpcqp.Controller(...): to change it, make a new one": "horizon",
    "mpcqp.Controller(...) and the layers: to change it, make a new one": "on_failure",
    "mpcqp.Solver(...) and mpcqp.Controller(...): to change it, make a new one": (
        "method engine segment_length threads tol max_iter time_limit verbose"
    ),
}
_HOMES = {
    name: [place for place in _PLACES if name in _PLACES[place].split()] for name in " ".join(_PLACES.values()).split()
}


def _plain(name: str) -> str:
    return name.lower().replace("_", "")


def _advice(name: str, known: list[str]) -> str:
    if name in _REMARKS and _REMARKS[name][0] in known:
        return _REMARKS[name][1]
    word, ours = _plain(name), sorted((*known, *_HOMES), key=lambda other: other != name)
    meanings = [other for other in ours if _plain(other) == word] + _MEANINGS.get(word, [])
    # A word with a meaning of its own is no typing error. Nor is one that is a limit on something else.
    plain = {_plain(other): other for other in (*_HARD, *_HOMES, *known)}
    close = [] if meanings else difflib.get_close_matches(word, plain, n=1, cutoff=0.7)
    if close and not (word[-3:] in ("min", "max") and word[:-3] != close[0][:-3] and len(word) <= 5):
        meanings = [plain[close[0]]]
    if here := [meaning for meaning in meanings if meaning in known]:
        return f"did you mean {here[0]!r}?"
    if _HARD.intersection(meanings):
        return "limits on inputs, on their rates and on the terminal set are always hard"
    if elsewhere := [meaning for meaning in meanings if meaning in _HOMES]:
        return f"{elsewhere[0]!r} is a keyword of {', and of '.join(_HOMES[elsewhere[0]])}"
    return f"expected one of {', '.join(known)}"


def refuse_unknown(given: Iterable[str], known: Iterable[str], what: str) -> None:
    names = list(known)
    for name in given:
        if name not in names:
            raise UnknownKeywordError(f"unknown {what} {name!r}: {_advice(name, names)}")
