"""What a continuous-time fit knows of its noise, and the sampled model that predicts with it."""

from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.continuous._cost import Paths
from sysid_stls.core.continuous._fitting import SimulationFit
from sysid_stls.core.continuous._sampled import SampledFit, sampled_model, whole_delays
from sysid_stls.core.trajectory._problem import Assumptions
from sysid_stls.frontends.model._estimate import StateSpaceEstimate
from sysid_stls.frontends.model._noise import NoiseModel
from sysid_stls.io._model_file import saved_as
from sysid_stls.lti._experiments import Experiments


@saved_as("sampled noise")
@dataclass(frozen=True, eq=False)
class SampledNoise:
    """The noise on some outputs that were fitted together, at the data's period."""

    outputs: tuple[int, ...]
    delay: Array  # as for `sampled_model`, whose states a Kalman gain refers to
    assumptions: Assumptions
    model: NoiseModel | None

    @classmethod
    def of(cls, fit: SimulationFit) -> "SampledNoise":
        problem, paths, model = fit.problem, fit.evaluation.paths, None
        delay, input_noise = (
            whole_delays(paths, problem.data.dt or 1),
            np.zeros(problem.data.inputs),
        )
        for path in (path for path in paths if not path.dead_time):
            delay[list(path.inputs)] = -1
        if isinstance(fit, SampledFit):
            delay, input_noise = fit.sampling.delay, fit.sampling.input_noise
            if fit.prediction is not None:
                model = NoiseModel.of(fit.prediction, fit.sampling.scaling)
                model = replace(
                    model, form=model.form.transformed(np.diag(fit.sampling.state_sizes))
                )
        drift, own_levels = problem.conditions[1:]
        own_levels |= model is not None and problem.offset and len(problem.data.y) > 1
        assumptions = Assumptions(
            input_noise, problem.noise, True, True, False, (), drift, own_levels
        )
        return cls(tuple(range(problem.data.outputs)), delay, assumptions, model)

    @property
    def is_modelled(self) -> bool:
        """Whether even the true plant would leave a coloured simulation error."""
        return self.model is not None or bool(self.assumptions.input_noise.any())

    def own_part(self, data: Experiments) -> Experiments:
        """Return the records with these outputs alone."""
        names = tuple(data.output_names[output] for output in self.outputs)
        return replace(data, y=[y[:, list(self.outputs)] for y in data.y], output_names=names)

    def estimate(
        self, paths: Paths, data: Experiments, offsets: tuple[Array, Array], *, is_linear: bool
    ) -> StateSpaceEstimate:
        """Return the discrete-time estimate for these outputs, given even records of all."""
        own = [
            replace(path, outputs=tuple(range(len(self.outputs))))
            for path in paths
            if path.outputs == self.outputs
        ]
        model = sampled_model(own, data.dt or 1, self.delay, is_linear=is_linear)
        if not model.order:  # no input acts, but the filter needs a state
            model = replace(model, A=np.zeros((1, 1)), B=0 * model.D, C=np.ones((1, 1)))
        model = replace(
            model, input_offset=offsets[0], output_offset=offsets[1][list(self.outputs)]
        )
        delay = self.delay.clip(0)
        estimate = StateSpaceEstimate.of(model, delay, self.own_part(data), self.assumptions)
        return replace(estimate, noise=self.model)
