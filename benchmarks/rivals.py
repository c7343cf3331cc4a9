"""`make rivals`: what informed traders and rivals leave of each policy's profit.

Usage: python benchmarks/rivals.py [STUDY ...] [--runs runs/grid] [--draw]

It needs the runs of studies/contested.toml and studies/counterparts.toml. Each study writes
studies/rivals_NAME.csv. Every figure is from episodes of 5,000 events of the evaluation seed 0.
"""

import argparse
import itertools
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from cmaes import CMA
from rivals_figures import draw

import rmm_jax as rmm
from rmm_jax.cli.output import progress, start_logging
from rmm_jax.evaluation.batch import run_episodes
from rmm_jax.evaluation.statistics import standard_error
from rmm_jax.support import hardware
from rmm_jax.support.draws import Purpose
from rmm_jax.support.files import write_csv

ROOT = Path(__file__).resolve().parents[1]
SEEDS, EPISODES, EVENTS, TICK = (0, 1, 2), 1024, 5000, 0.01
SHIPPED = ("at-best", "glft:1e-3", "A", "B", "C", "best", "allround", "ladder", "contested")
PULLS, MOST_RIVALS = (0, 0.1, 0.25, 0.5, 1), 4
DELAYS = (0.001, 0.01, 0.1, 0.3, 0.6, 0.9)
GAMMAS = ("1e-6", "1e-4", "1e-3", "3e-3", "0.01", "0.03", "0.1", "0.3", "1", "3")
UNMET = ("as:1e-3", "C")
# The range that the search for `fair` covers, in ticks. `v` is the signal's weight.
FAIR = {
    "half_spread": (0, 3),
    "skew": (0, 0.6),
    "imbalance": (-0.5, 1),
    "v": (0, 1.2),
    "take": (0, 3),
    "improve": (0, 2.99),
}
GENERATIONS, POPULATION, REPEATS = 25, 10, 7


def figure(pnl, name="pnl"):
    return {name: round(float(pnl.mean()), 4), f"{name}_sem": round(float(standard_error(pnl)), 4)}


def play(policy, config, rivals=(), flow="stationary", episodes=EPISODES, **options):
    params = rmm.env_params(config, flow, events=EVENTS, reward=None, rivals=rivals)
    if not isinstance(policy, rmm.Policy):
        policy = rmm.load_policy(policy, config)
    return run_episodes(policy, params, episodes, **options)


def money(result):
    return TICK * result.pnl.astype(float)


def on_validation_episodes(policy, config, episodes, seed=0, **options):
    run = play(policy, config, episodes=episodes, seed=seed, purpose=Purpose.VALIDATION, **options)
    return money(run.result).mean()


def survival(runs):
    """Rivals that never quote fill the empty seats, so that a policy needs one program."""
    fields = [(pull, 0) for pull in PULLS]
    fields += itertools.product((0, 0.5), range(1, MOST_RIVALS + 1))
    for name, (pull, count) in itertools.product(SHIPPED, fields):
        settings = {"market.value_pull": pull, "maker.orders": 3 if name == "ladder" else 1}
        rivals = ["offset:0,0"] * count + ["never-trade"] * (MOST_RIVALS - count)
        run = play(name, rmm.load_config("informed", settings), rivals)
        yield {"policy": name, "pull": pull, "rivals": count, **figure(money(run.result))}


def latency(runs):
    """Two copies of one policy. The first has the shortest delay."""
    for name, pull in (("at-best", 0), ("allround", 0), ("contested", 0.5)):
        settings = {"market.value_pull": pull, "maker.delay_seconds": DELAYS[0]}
        config = rmm.load_config("informed", settings)
        for delay in DELAYS:
            run = play(name, config, [f"{name}@{delay}"], episodes=2 * EPISODES)
            fast, slow = money(run.result), money(run.rivals[0])
            yield {
                "policy": name,
                "delay": delay,
                **figure(fast, "fast"),
                **figure(slow, "slow"),
                **figure(fast - slow, "gap"),
            }


def exploit(runs):
    """What `allround` earns beside each kind of rival."""
    fields = [("none", "", "never-trade"), ("at-best", "", "at-best"), ("itself", "", "allround")]
    for seed in SEEDS:
        fields.append(("trained alone", seed, trained(runs, "alone", seed)))
        fields.append(("trained against it", seed, trained(runs, "against-allround", seed)))
    for label, seed, rival in fields:
        run = play("allround", rmm.load_config(), [rival])
        yield {
            "rival": label,
            "seed": seed,
            **figure(money(run.result)),
            **figure(money(run.rivals[0]), "rivals_pnl"),
        }


def self_play(runs):
    """Each seed beside itself and beside the next. The spread is seen at every 50th event."""
    looks = range(50, EVENTS + 1, 50)
    for variant, seed, step in itertools.product(("alone", "self-play"), SEEDS, (0, 1)):
        partner = trained(runs, variant, SEEDS[(seed + step) % len(SEEDS)])
        run = play(trained(runs, variant, seed), rmm.load_config(), [partner], snapshots=looks)
        yield {
            "trained": variant,
            "partner": "another seed" if step else "itself",
            "seed": seed,
            **figure(run.view.spread.mean(axis=0), "spread"),
            **figure((money(run.result)[-1] + money(run.rivals[0])[-1]) / 2),
        }


def contested(runs):
    """Beside rivals that it never met. GLFT's risk aversion is chosen on validation episodes."""
    config = rmm.load_config("informed")
    for rival, flow in itertools.product(UNMET, ("stationary", "regime:60")):
        field = {"config": config, "rivals": [rival], "flow": flow}
        glft = max(
            (f"glft:{gamma}" for gamma in GAMMAS),
            key=lambda name, field=field: on_validation_episodes(name, episodes=512, **field),
        )
        policies = {"allround": "allround", glft: glft}
        for seed in SEEDS:
            policies[f"contested, seed {seed}"] = runs / f"contested/contested/seed-{seed}/B"
        pnl = {name: money(play(policy, **field).result) for name, policy in policies.items()}
        for name in policies:
            yield {
                "rival": rival,
                "flow": flow,
                "policy": name,
                **figure(pnl[name]),
                **figure(pnl[name] - pnl["allround"], "over_allround"),
                **figure(pnl[name] - pnl[glft], "over_glft"),
            }


def signal(runs):
    """Networks against the best `fair`, all with the forecast `value:1`."""
    config = rmm.load_config("informed", {"signal.sources": "v=value:1"})
    rule = best_fair(config)
    policies = {"fair:" + ",".join(f"{k}={rule.params[k]:.2f}" for k in FAIR): rule}
    policies |= {f"network, seed {seed}": trained(runs, "signal", seed) for seed in SEEDS}
    results = {
        name: play(policy, config, episodes=2 * EPISODES).result
        for name, policy in policies.items()
    }
    of_the_rule = money(next(iter(results.values())))
    for name, result in results.items():
        yield {
            "policy": name,
            **figure(money(result)),
            **figure(money(result) - of_the_rule, "over_fair"),
            "sd": round(float(money(result).std()), 4),
            "abs_inventory": round(float(result.mean_abs_inventory.mean()), 2),
        }


def best_fair(config):
    """CMA-ES on new validation episodes in each generation, and then a final among the best."""
    low, high = np.array(list(FAIR.values())).T
    base = rmm.load_policy("fair", config)

    def rule(point):
        values = np.round(low + point * (high - low), 2).astype(np.float32)
        return replace(base, params=base.params | dict(zip(FAIR, values, strict=True)))

    bounds = np.array([[0.0, 1.0]] * len(FAIR))
    search = CMA(np.full(len(FAIR), 0.4), 0.25, bounds, seed=0, population_size=POPULATION)
    winners = []
    for generation in range(GENERATIONS):
        points = [search.ask() for _ in range(POPULATION)]
        losses = [-on_validation_episodes(rule(p), config, 256, generation) for p in points]
        search.tell(list(zip(points, losses, strict=True)))
        winners.append(rule(points[np.argmin(losses)]))
    finalists = [*winners[-7:], rule(search.mean)]
    return max(finalists, key=lambda p: on_validation_episodes(p, config, EPISODES, GENERATIONS))


def speed(runs):
    """At-best beside copies of itself, in turn, by the processor's time and not the wall's."""
    config, seconds = rmm.load_config(), {count: [] for count in (0, 1, 3, 7)}
    for _, count in itertools.product(range(1 + REPEATS), seconds):
        started = time.process_time()
        play("at-best", config, ["at-best"] * count, episodes=2 * EPISODES)
        seconds[count].append(time.process_time() - started)
    for count, (_with_compiling, *times) in seconds.items():
        yield {"rivals": count, **figure(np.array(seconds[0][1:]) / times, "speed")}


def trained(runs, variant, seed):
    return runs / "counterparts" / variant / f"seed-{seed}" / "B"


STUDIES = {
    study.__name__: study
    for study in (survival, latency, exploit, self_play, contested, signal, speed)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--runs", type=Path, default=Path("runs/grid"))
    parser.add_argument("--draw", action="store_true", help="only draw the stored results")
    arguments = parser.parse_args()
    names = [] if arguments.draw else arguments.studies or list(STUDIES)
    if unknown := set(names) - set(STUDIES):
        parser.error(f"there is no study {min(unknown)}")
    start_logging()
    jax.config.update("jax_num_cpu_devices", hardware.cores())
    with progress("rivals", len(names), "studies") as advance:
        for name in names:
            rows = list(STUDIES[name](arguments.runs))
            write_csv(ROOT / "studies" / f"rivals_{name}.csv", rows)
            advance(1)
    if not arguments.studies:
        draw()


if __name__ == "__main__":
    main()
