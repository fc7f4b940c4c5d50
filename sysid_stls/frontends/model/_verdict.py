"""A validation in words: how well the model does, why not better, and what to do next."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import count, spell
from sysid_stls._tables import percent
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._estimate import Estimate, Replay
from sysid_stls.frontends.model._gain import UNDETERMINED, typical_gains
from sysid_stls.frontends.model._remedies import diagnose
from sysid_stls.frontends.model._screening import LEFT_OUT, reviewed
from sysid_stls.lti._experiments import Experiments

GOOD_FIT, ROUGH_FIT = 80, 50  # percent: errors of a fifth and of half of the output's spread
_TELLING_SAMPLES = 50  # with fewer, the tests on the residuals have little power


@dataclass(frozen=True)
class Evidence:
    """What a verdict rests on. `model` is the user's; without `_data`, it has seen no records."""

    model: Any
    estimate: Estimate
    data: Experiments
    replay: Replay
    is_white: Array
    is_independent: Array

    @property
    def has_noise_model(self) -> bool:
        return getattr(self.model, "disturbance", "white") not in ("white", "drift")


def verdict(evidence: Evidence, fit: Array, prediction_fit: Array) -> str:
    """Return a few sentences, of which the last ones say what to do."""
    data, replay = evidence.data, evidence.replay
    if np.isnan(fit).all():
        return "The outputs are constant, so this record cannot test the model."
    subject = "The simulation"
    if replay.in_loop and replay.is_unstable:
        subject = "An unstable plant cannot be simulated without its controller. The prediction"
        fit = prediction_fit
    worst, name = np.nanmin(fit), data.output_names[int(np.nanargmin(fit))]
    quality = "well" if worst >= GOOD_FIT else "only roughly" if worst >= ROUGH_FIT else "poorly"
    where = f", at worst, for {name}" if data.outputs > 1 else ""
    sentences = [f"{subject} follows the data {quality} ({percent(worst)}{where})."]
    if not hasattr(evidence.model, "_data"):
        sentences.append(
            "The level was fitted to this record, since a frequency response holds none."
        )
    elif replay.has_own_level:
        sentences.append(
            "The level was fitted to this record, since it varied in the estimation data."
        )
    if outliers := _outliers(evidence):
        sentences.append(outliers)
    elif evidence.is_white.all() and evidence.is_independent.all():
        sentences.append(_about_white_residuals(evidence, worst))
    else:
        sentences.append(_about_patterns(evidence))
    return " ".join(sentences)


def _outliers(evidence: Evidence) -> str:
    """Name any outliers that make up most of the error, since they hide all else."""
    rows = slice(skipped := evidence.replay.first, None)
    data = evidence.data.windows([(index, rows) for index in range(len(evidence.data.y))])
    simulated = [y[rows] for y in evidence.replay.simulated]
    if evidence.replay.is_unstable or not np.isfinite(np.vstack(simulated)).all():
        return ""
    found = reviewed(data, Artefacts(), simulated)
    whole, rest = (
        np.nansum((np.vstack(records.y) - np.vstack(simulated)) ** 2, axis=0)
        for records in (data, found.masked(data))
    )
    if not (rest < whole / 2).any():
        return ""
    index = next(index for index, places in enumerate(found.outliers) if len(places))
    first = (
        f"sample {skipped + found.outliers[index][0, 0]}" + f" of experiment {index}" * data.several
    )
    return (
        f"Most of the error is in {count(sum(map(len, found.outliers)), 'outlier')}, from {first} "
        f"on: mark such readings as missing, or fit with {spell('robust', True)}."
    )


def _about_white_residuals(evidence: Evidence, fit: float) -> str:
    model, finding = evidence.model, "What is left looks like white noise"
    if np.isfinite(np.vstack(evidence.data.y)).sum(axis=0).min() < _TELLING_SAMPLES:
        return "The record is too short to tell what is left from noise."
    if evidence.has_noise_model:
        finding = "What is left is a disturbance, which the disturbance model describes"
    if any(LEFT_OUT not in message for message in getattr(model, "warnings", ())):
        return f"{finding}, but that does not answer the model's warnings: see to those first."
    if _has_open_gain(model, getattr(model, "_data", evidence.data)):
        return (
            f"{finding}, but the data do not determine the static gain: hold each input at its "
            "levels until the outputs settle."
        )
    if fit < GOOD_FIT:
        return f"{finding}. It is large, so larger moves or a longer record would help."
    return f"{finding}, so a better model is unlikely."


def _has_open_gain(model: Any, data: Experiments) -> bool:
    """Whether some gain's error is large even beside the signals' own ratio."""
    if not data.inputs:
        return False
    size = np.maximum(np.abs(model.static_gain), typical_gains(data))
    integrates = np.isfinite(getattr(model, "slope", np.nan))
    return bool(((model.static_gain_stderr > UNDETERMINED * size) & ~integrates).any())


def _about_patterns(evidence: Evidence) -> str:
    data, estimate = evidence.data, evidence.estimate
    remedy, reduction, has_refitted = None, 0.0, False
    if not evidence.replay.in_loop:  # where a regression on the inputs would be biased
        own = getattr(evidence.model, "_data", None)
        is_own = own is not None and data.has_values_of(estimate.artefacts.masked(own))
        remedy, reduction, has_refitted = diagnose(estimate, data, evidence.replay, is_own=is_own)
    names = np.array(data.input_names)[~evidence.is_independent.all(axis=0)]
    finding = f"The residuals still depend on {', '.join(names)}"
    if remedy is not None:
        return f"{finding}. " * (0 < len(names) < data.inputs) + (
            f"{remedy.finding}, which accounts for {100 * reduction:.0f} % of the RMS error: "
            f"{remedy.advice}."
        )
    if len(names):
        if has_refitted:
            return (
                f"{finding}, yet neither a dead time nor two more states remove most of them. "
                "That leaves feedback, a nonlinearity, or many more states."
            )
        return (
            f"{finding}, so the model misses part of the response: try more states or a dead time."
        )
    finding = "The residuals are coloured" + " but do not depend on the inputs" * bool(data.inputs)
    if evidence.has_noise_model:
        return f"{finding}, so the disturbance model is too simple, or the disturbance has changed."
    if has_refitted:
        finding += ", and no drift, dead time or further state explains them"
    return (
        f"{finding}. They are most likely a disturbance, which the error bars allow for; "
        f"{spell('disturbance', 'box-jenkins')} models it."
    )
