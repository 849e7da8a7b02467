"""Recognise wrappers that would corrupt a result and leave no other trace."""

import sys
from types import FrameType

_DEPTH = 16


def called_from(*modules: str) -> bool:
    """Whether code from one of these modules or packages is among the nearest callers."""
    frame: FrameType | None = sys._getframe(1)
    for _ in range(_DEPTH):
        if frame is None:
            break
        if frame.f_globals.get("__name__", "").startswith(modules):
            return True
        frame = frame.f_back
    return False
