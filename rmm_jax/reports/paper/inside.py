"""What B has learned: its values, its actions, its signals, and where its PnL comes from."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from rmm_jax.env import episode as env
from rmm_jax.env.build import env_params
from rmm_jax.evaluation.rollout import Play, begin
from rmm_jax.maker.view import View
from rmm_jax.policies.store import Trained
from rmm_jax.reports.maps import LABELS, Map, action_maps, value_maps
from rmm_jax.reports.paper.claims import Claim, mean
from rmm_jax.reports.paper.lab import GLFT, Lab, Measurements, Plot, Rows, column, grouped, rows_of
from rmm_jax.support import compiler
from rmm_jax.support.draws import episode_key
from rmm_jax.support.plotting import BLACK, GREEN, colour, legend, new_figure

TITLE = "Inside the policy"
_EPISODES, _DECISIONS = 64, 3000
_BIASES = np.linspace(-0.8, 0.8, 17)
_SLICES = (("inventory", "bias"), ("inventory", "spread"), ("bias", "spread"))


_Anchors = tuple[View, Any]  # views, and the memory with which each was met


class _Decisions(NamedTuple):
    """Each is [episodes, decisions]."""

    views: View
    actions: Any
    true_bias: Any
    memories: Any  # before each decision


def measure(lab: Lab) -> Measurements:
    trained, cap = lab.trained["B"], lab.config.maker.max_inventory
    decisions = _decisions(lab, trained)
    # The states that are probed: where each episode made its last decision.
    anchors = jax.tree.map(lambda leaf: leaf[:, -1], (decisions.views, decisions.memories))
    ranges = {"inventory": np.arange(-cap, cap + 1), "bias": _BIASES, "spread": np.arange(1, 7)}
    labels = np.array([f"({label})" for label in trained.agent.action_labels])

    values = {}
    value_rows: Rows = []
    action_rows: Rows = []
    for x, y in _SLICES:
        across, up = np.meshgrid(ranges[x], ranges[y], indexing="ij")
        values[x, y], actions = _probe(trained, anchors, {x: across, y: up})
        commonest = np.apply_along_axis(lambda picks: np.bincount(picks).argmax(), 0, actions)
        place = {"across": x, "up": y, "x": across, "y": up}
        value_rows += rows_of(**place, value=values[x, y].mean(0))
        action_rows += rows_of(**place, action=labels[commonest])

    signals = rows_of(
        decision=np.arange(_DECISIONS),
        true_bias=decisions.true_bias[0],
        bias=decisions.views.bias[0],
        run_length=decisions.views.run_length[0],
        exposure=decisions.views.exposure[0],
    )
    tables = {
        "value_maps": value_rows,
        "action_maps": action_rows,
        "signals": signals,
        "pnl_sources": _sources(lab),
    }
    claims = _value_claims(values, cap) + _action_claims(trained, anchors, decisions)
    return Measurements(tables, claims)


def _value_claims(values: dict[tuple[str, str], np.ndarray], cap: int) -> list[Claim]:
    """`values` has float[anchors, x, y] for each of `_SLICES`."""
    # Places along the axes of inventory and of bias.
    flat, half_short, half_long, ends = cap, cap // 2, -1 - cap // 2, [0, -1]
    selling, balanced, buying = 4, 8, 12

    value = values["inventory", "bias"]
    lead_over_caps = value[:, flat, balanced] - value[:, ends, balanced].max(1)
    long_gains = value[:, half_long, buying] - value[:, half_long, selling]
    short_gains = value[:, half_short, buying] - value[:, half_short, selling]

    value = values["inventory", "spread"]
    wide_gain_when_flat = value[:, flat, -1] - value[:, flat, 0]

    value = values["bias", "spread"]
    wide_gain = value[..., -1] - value[..., 0]
    return [
        Claim(
            "Value is highest near zero inventory: its lead over the caps (ticks)",
            *mean(lead_over_caps),
        ),
        Claim(
            "A long position is safer under buying, a short one under selling (ticks)",
            *mean((long_gains - short_gains) / 2),
        ),
        Claim("A wide spread adds value when flat (ticks)", *mean(wide_gain_when_flat)),
        Claim(
            "That gain shrinks at an extreme bias (ticks)",
            *mean(wide_gain[:, balanced] - wide_gain[:, ends].mean(1)),
        ),
    ]


def _action_claims(trained: Trained, anchors: _Anchors, decisions: _Decisions) -> list[Claim]:
    offsets = trained.agent.actions
    views, memories = anchors
    flat = views.with_fields(inventory=0 * views.inventory), memories
    _, actions = _probe(trained, flat, {"bias": np.array([-0.5, 0.5])})
    bid, ask = np.clip(offsets[actions], -3, 3).transpose(2, 0, 1)
    under_selling, under_buying = (ask - bid).T
    if trained.agent.settings.mirror:  # under selling, its action is for the mirrored book
        under_selling = -under_selling

    correlations = [
        np.corrcoef(believed, true)[0, 1]
        for believed, true in zip(decisions.views.bias, decisions.true_bias, strict=True)
        if np.ptp(believed) > 0 and np.ptp(true) > 0
    ]
    improves_both_sides = (offsets[decisions.actions] == -1).all(-1)
    would_cross = improves_both_sides & (decisions.views.spread <= 2)
    return [
        Claim(
            "B leans against the flow: how much further back its ask is than its bid at a bias "
            "of +0.5 than at −0.5 (ticks)",
            *mean(under_buying - under_selling),
        ),
        Claim(
            "The belief tracks the true bias: their correlation",
            *mean(np.array(correlations or [0.0])),
        ),
        Claim(
            "The guard against self-crossing binds, in % of decisions",
            *mean(100 * would_cross.mean(1)),
            paper=8,
        ),
    ]


def _decisions(lab: Lab, trained: Trained) -> _Decisions:
    """What the policy saw and did under regimes."""
    agent = trained.agent
    params = replace(
        env_params(lab.config, "regime:60", events=10**7, reward=None), sensor=agent.sensor
    )

    def decision(play: Play, _: None) -> tuple[Play, _Decisions]:
        view = env.observe(play.state, params)
        memory, action = agent.choose(trained.weights, play.memory, agent.features(view))
        after, _transition = env.step(play.state, agent.quotes(view, action), params)
        true_bias = params.market.status(play.state.market).true_bias
        return Play(after, memory), _Decisions(view, action, true_bias, play.memory)

    def episode(index: Array) -> _Decisions:
        start = begin(agent.first_memory, params, episode_key(lab.seed, index))
        return jax.lax.scan(decision, start, length=_DECISIONS)[1]

    return jax.device_get(compiler.jit(jax.vmap(episode))(np.arange(_EPISODES)))


def _probe(
    trained: Trained, anchors: _Anchors, grid: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The value and the action, [anchors, *grid], with only the grid's fields changed."""

    def at(anchor: _Anchors, point: dict[str, Any]) -> tuple[Array, Array]:
        view, memory = anchor
        inputs = trained.weights, memory, trained.agent.features(view.with_fields(**point))
        return trained.agent.state_value(*inputs), trained.agent.choose(*inputs)[1]

    points = {name: axis.ravel() for name, axis in grid.items()}
    value, action = compiler.jit(jax.vmap(jax.vmap(at, (None, 0)), (0, None)))(anchors, points)
    shape = (-1, *next(iter(grid.values())).shape)
    return np.reshape(np.asarray(value), shape), np.reshape(np.asarray(action), shape)


def _sources(lab: Lab) -> Rows:
    """Each policy's PnL, split into the spread that it earned and the rest."""
    rows = []
    for name in (GLFT, "A", "B", "C", "best"):
        result = lab.play(name, "regime:60", lab.long).result
        earned = result.spread_earned[-1] * lab.config.market.tick_size
        carried = lab.pnl(name, "regime:60", lab.long) - earned
        for source, values in (("spread earned", earned), ("inventory carried", carried)):
            rows.append({"policy": name, "source": source, **mean(values)._asdict()})
    return rows


def _maps(rows: Rows, name: str) -> list[Map]:
    """One for each slice, whose cells are the column `name`."""
    maps = []
    for x, y in _SLICES:
        in_slice = (column(rows, "across") == x) & (column(rows, "up") == y)
        across = np.unique(column(rows, "x")[in_slice])
        up = np.unique(column(rows, "y")[in_slice])
        cells = column(rows, name)[in_slice].reshape(len(across), len(up))
        maps.append(Map(LABELS[x], LABELS[y], across, up, cells))
    return maps


def _signals(rows: Rows) -> Figure:
    figure, (bias, length, exposure) = new_figure(1, 3, height=2.0)
    time = column(rows, "decision")
    bias.plot(time, column(rows, "true_bias"), color=BLACK, linewidth=1, label="true")
    bias.plot(time, column(rows, "bias"), color=GREEN, linewidth=1, label="believed")
    length.plot(time, column(rows, "run_length"), color=GREEN, linewidth=1)
    exposure.step(time[:300], column(rows, "exposure")[:300], color=GREEN, linewidth=1)
    bias.set(ylabel="bias 2p − 1")
    length.set(ylabel="run length\n(market orders)")
    exposure.set(xlabel="decisions", ylabel="exposure\nimbalance", ylim=(-0.55, 0.55))
    legend(bias, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95))
    return figure


def _pnl_sources(rows: Rows) -> Figure:
    figure, axes = new_figure(2, sharey=True)
    for panel, (source, bars) in zip(axes, grouped(rows, "source").items(), strict=True):
        names = column(bars, "policy")
        panel.bar(
            names, column(bars, "value"), yerr=column(bars, "error"), color=list(map(colour, names))
        )
        panel.axhline(0, color=BLACK, linewidth=0.8)
        panel.set(title=source, xlabel="policy")
    axes[0].set(ylabel="mean ± s.e. (currency)")
    return figure


PLOTS = [
    Plot(
        "value_maps",
        "B's value with two inputs varied and the rest as observed, averaged over 64 states in "
        "which it decided. Look for the ridge at zero inventory, and its tilt with the bias. B "
        "seldom visits large inventories, so the edges are extrapolation.",
        lambda rows: value_maps(_maps(rows, "value")),
    ),
    Plot(
        "action_maps",
        "The action that B takes most often over the same states. −1 improves on the best price "
        "and 1 stands behind it. Look for the side that would add to a position, or meet the "
        "flow, stepping back.",
        lambda rows: action_maps(_maps(rows, "action")),
    ),
    Plot(
        "signals",
        "The first episode: the belief follows the hidden bias with a lag, and its run length "
        "drops when it notices a change. Below, the exposure of B's own quotes over the first "
        "300 decisions.",
        _signals,
    ),
    Plot(
        "pnl_sources",
        "PnL at τ = 60, split into the fills' distance from the mid and what holding the "
        "inventory then made or lost (with any costs). Every policy earns the spread; they "
        "differ in what they give back.",
        _pnl_sources,
    ),
]
