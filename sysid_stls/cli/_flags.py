"""Rewording the library's messages, which name Python keywords, for the command line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from sysid_stls._errors import InputError, Issued, collected_warnings, warn

_WITH_VALUES = "initial_state|delay|max_order|max_iter|method|tol|horizon|error_bars"
_NO_ENGLISH_WORDS = (
    "(?:in|out)put_(?:noise|weights)|max_(?:order|iter)|noise_level|(?:gain|phase|position)_error"
)
_REWORDINGS = (
    (r"\bPass offset=True", "Leave out --no-offset"),
    (r"\b(stable|offset)=True", r"--\1"),
    (r"\b(stable|offset|feedthrough|scale_covariance|refine)=False", r"--no-\1"),
    (r"\bpass order=None", "leave out --order"),
    (r"\binit=result goes", "--init with the saved model goes"),
    (r" Raise max_iter, or pass x0\.", ""),
    (rf"""\b({_WITH_VALUES})=["']?([\w.+-]*\w)["']?""", r"--\1 \2"),
    (rf"(?<![\w-])({_NO_ENGLISH_WORDS})\b", r"--\1"),
    (r"^(order|delay|taps|init|tol|horizon|sources|spacing|positions)(?= is | has |:)", r"--\1"),
    (r"\b(but|reduce|of) init\b", r"\1 --init"),
    (r"\b(pass|leave|[Gg]ive|within|widen) (dt|order|sources|positions|grid)\b", r"\1 --\2"),
    (r"\b(transpose it|transpose snapshots)\b", "pass --transpose"),
    (r"\buse reduce_model\b", "use --method h2"),
    (r"Time runs along the first axis: transpose them, or pass", "Choose"),
)


def with_flags(message: str) -> str:
    """Return a message of a front-end with flags in place of keywords."""
    for pattern, flag in _REWORDINGS:
        message = re.sub(pattern, flag, message)
    return re.sub(r"--[\w-]+", lambda flag: flag[0].replace("_", "-"), message)


@contextmanager
def flags_in_messages() -> Iterator[None]:
    """Reword the warnings and the error of the block."""
    issued: Issued = []
    try:
        with collected_warnings() as issued:
            yield
    except InputError as error:
        raise InputError(with_flags(str(error))) from None
    finally:
        for message, category in issued:
            warn(with_flags(message), category)
