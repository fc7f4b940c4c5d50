"""How often `identify` fits a random plant at least as well as the true model does."""

import argparse
import time
import warnings

import numpy as np
from _common import print_table
from _plants import random_plant

import sysid_stls as st
from sysid_stls.lti._state_space import StateSpace

LIMIT = 1.005


def misfit_ratio(plant, result):
    """Evaluate both models on the result's own problem, each from its best initial state."""
    problem = result._estimate.problem
    models = (
        result._estimate.model,
        StateSpace(*plant.matrices, input_offset=plant.offsets[0], output_offset=plant.offsets[1]),
    )
    fitted, true = (problem.objective.evaluate(problem.scaling.from_user(m)).cost for m in models)
    return fitted / true


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--stretch", type=int, default=1, help="lengthen the records this much")
    args = parser.parse_args()
    warnings.simplefilter("ignore", st.SysidWarning)
    ratios, seconds, misses, unconverged = [], [], [], 0
    for seed in range(args.first_seed, args.first_seed + args.plants):
        plant, start = random_plant(seed, args.stretch), time.process_time()
        result = st.identify(plant.u, plant.y, **plant.options)
        seconds.append(time.process_time() - start)
        ratios.append(misfit_ratio(plant, result))
        unconverged += not result.converged
        if ratios[-1] > LIMIT:
            size = "{1}×{0}, order {2}".format(*result.D.shape, result.order)
            misses.append([seed, size, ", ".join(plant.traits), f"{ratios[-1]:.4f}"])
    if misses:
        print_table(["seed", "plant", "traits", "misfit over the true model's"], misses)
    print(f"{len(ratios) - len(misses)} of {len(ratios)} within {LIMIT} of the true model's misfit")
    print(f"{sum(ratio < 1 for ratio in ratios)} below it")
    print(f"worst ratio {max(ratios):.4f}; {unconverged} warned of no convergence")
    print(f"CPU seconds per plant: median {np.median(seconds):.2f}, most {max(seconds):.1f}")
