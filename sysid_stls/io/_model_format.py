"""The kinds of object in a saved model, and their keys. docs/saved-models.md has the frame.

This table is the format. A released key is never renamed or dropped, whatever becomes of the
class that holds it. A later key goes under `optional`, and an older file that lacks it gets the
field's default.

A key means what the field of that name does in the class that is `saved_as` its kind. `dt` is 0 in
continuous time and null if unknown. "experiments" has an array for each experiment in `u` and `y`;
its `several` and `flat` keep the form in which they came. `held_inputs` are those whose level at
rest was not fitted.
"""

from typing import NamedTuple

FORMAT = "sysid-stls model"
VERSION = 2


class Kind(NamedTuple):
    """The keys of one kind of object, with spaces between them."""

    required: str
    optional: str = ""
    is_model: bool = False  # it may stand at the top of a file

    @property
    def names(self) -> list[str]:
        return f"{self.required} {self.optional}".split()


_OUTCOME = "cost converged message iterations"
_POLYNOMIAL = "covariance offset offset_stderr noise_factor input_noise output_noise u_hat y_hat"
_CONTINUOUS = f"fit {_OUTCOME} warnings disturbance choices fitted units"

KINDS = {
    "linear system": Kind("A B C D dt inputs outputs", "input_offset output_offset", is_model=True),
    "experiments": Kind("u y input_names output_names dt several flat", "time"),
    "assumptions": Kind(
        "input_noise output_noise offset feedthrough from_rest held_inputs",
        "drift own_levels at_rest",
    ),
    "order evidence": Kind("orders estimation_fit held_back_fit bic is_white order rule"),
    "identification": Kind(
        f"A B C D delay input_offset output_offset initial_states fit {_OUTCOME} warnings "
        "order_evidence data assumptions u_hat y_hat",
        "disturbance choices artefacts noise",
        is_model=True,
    ),
    # From version 2.
    "artefacts": Kind("baselines outliers clipped"),
    "estimate": Kind("model delay data assumptions u_hat initial_states artefacts", "noise"),
    "noise model": Kind("form covariance in_loop is_excited"),
    "arma": Kind("c d walks"),
    "kalman gain": Kind("K"),
    "frequency order evidence": Kind("orders relative_error bic order"),
    "frequency fit": Kind(
        "frequencies response weights weighting model poles poles_stderr natural_frequencies "
        "natural_frequencies_stderr damping_ratios damping_ratios_stderr static_gain "
        f"static_gain_stderr dead_time dead_time_stderr {_OUTCOME} warnings order_evidence",
        is_model=True,
    ),
    "delayed system": Kind("system dead_time inputs outputs"),
    "model errors": Kind("ahead behind lengths root null_space"),
    "continuous estimate": Kind(
        "paths errors data is_linear output_offset u_hat initial_states artefacts noise"
    ),
    "sampled noise": Kind("outputs delay assumptions model"),
    "form evidence": Kind("pairs forms fit chi_square is_white is_chosen"),
    "process model": Kind(f"{_CONTINUOUS} form_evidence forms values stderr", is_model=True),
    "grey box": Kind(f"{_CONTINUOUS} covariance at_bounds names values", is_model=True),
    "subspace": Kind("singular_values horizon identified", is_model=True),
    "transfer function": Kind(
        f"num den delay {_POLYNOMIAL} dt {_OUTCOME} data",
        "disturbance initial_state noise_num noise_den noise_num_stderr noise_den_stderr choices "
        "in_loop",
        is_model=True,
    ),
    "fir": Kind(
        f"taps {_POLYNOMIAL} dt {_OUTCOME} data", "regularization initial_state", is_model=True
    ),
}
