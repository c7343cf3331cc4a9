"""What B has learned: its values, its actions, its signals, and where its PnL comes from."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from rmm_jax.config.names import action_label
from rmm_jax.env import episode as env
from rmm_jax.env.build import env_params
from rmm_jax.maker.view import View
from rmm_jax.policies.store import Trained
from rmm_jax.reports.paper.claims import Claim, mean
from rmm_jax.reports.paper.lab import GLFT, Findings, Lab, Plot, Rows, column, grouped, rows_of
from rmm_jax.support import compiler
from rmm_jax.support.draws import episode_key
from rmm_jax.support.plotting import BLACK, GREEN, colour, legend, new_figure, shades

TITLE = "Inside the policy"
_EPISODES, _DECISIONS = 64, 3000
_SLICES = (("inventory", "bias"), ("inventory", "spread"), ("bias", "spread"))
_LABELS = {
    "inventory": "inventory (lots)",
    "bias": "believed bias 2p − 1",
    "spread": "spread (ticks)",
}


def measure(lab: Lab) -> Findings:
    trained, cap = lab.trained["B"], lab.config.maker.max_inventory
    views, actions, truth = _decisions(lab, trained)
    anchors = jax.tree.map(lambda leaf: leaf[:, -1], views)
    axes = {
        "inventory": np.arange(-cap, cap + 1),
        "bias": np.linspace(-0.8, 0.8, 17),
        "spread": np.arange(1, 7),
    }
    values, maps, chosen = [], [], []
    for x, y in _SLICES:
        grid = np.meshgrid(axes[x], axes[y], indexing="ij")
        value, action = _probe(trained, anchors, dict(zip((x, y), grid, strict=True)))
        commonest = np.apply_along_axis(lambda picks: np.bincount(picks).argmax(), 0, action)
        place = {"across": x, "up": y, "x": grid[0], "y": grid[1]}
        maps += rows_of(**place, value=value.mean(0))
        chosen += rows_of(
            **place,
            action=np.array([f"({action_label(a.reshape(2, -1))})" for a in trained.agent.actions])[
                commonest
            ],
        )
        values.append(value)
    by_bias, by_spread, by_both = values
    flat = _probe(
        trained, anchors._replace(inventory=0 * anchors.inventory), {"bias": np.array([-0.5, 0.5])}
    )[1]
    bid, ask = np.clip(trained.agent.actions[flat], -3, 3).transpose(2, 0, 1)
    lean = (ask - bid) * (np.array([-1, 1]) if trained.agent.settings.mirror else 1)
    inward = (trained.agent.actions[actions] == -1).all(-1) & (views.spread <= 2)
    gain = by_both[..., -1] - by_both[..., 0]
    claims = [
        Claim(
            "Value is highest near zero inventory: its lead over the caps (ticks)",
            *mean(by_bias[:, cap, 8] - by_bias[:, [0, -1], 8].max(1)),
        ),
        Claim(
            "A long position is safer under buying, a short one under selling (ticks)",
            *mean(
                np.diff(
                    np.diff(by_bias[:, [cap // 2, -1 - cap // 2]][..., [4, 12]]), axis=1
                ).ravel()
                / 2
            ),
        ),
        Claim(
            "A wide spread adds value when flat (ticks)",
            *mean(by_spread[:, cap, -1] - by_spread[:, cap, 0]),
        ),
        Claim(
            "That gain shrinks at an extreme bias (ticks)",
            *mean(gain[:, 8] - gain[:, [0, -1]].mean(1)),
        ),
        Claim(
            "B leans against the flow: how much further back its ask is than its bid at a bias "
            "of +0.5 than at −0.5 (ticks)",
            *mean(lean[:, 1] - lean[:, 0]),
        ),
        Claim(
            "The belief tracks the true bias: their correlation",
            *mean(
                np.array(
                    [
                        np.corrcoef(*pair)[0, 1]
                        for pair in zip(views.bias, truth, strict=True)
                        if np.ptp(pair, axis=1).all()
                    ]
                    or [0.0]
                )
            ),
        ),
        Claim(
            "The guard against self-crossing binds, in % of decisions",
            *mean(100 * inward.mean(1)),
            8,
        ),
    ]
    signals = rows_of(
        decision=np.arange(_DECISIONS),
        true_bias=truth[0],
        bias=views.bias[0],
        run_length=views.run_length[0],
        exposure=views.exposure[0],
    )
    return Findings(
        {
            "value_maps": maps,
            "action_maps": chosen,
            "signals": signals,
            "pnl_sources": _sources(lab),
        },
        claims,
    )


def _decisions(lab: Lab, trained: Trained) -> Any:
    """Views, actions and the true bias, each [episodes, decisions]."""
    agent = trained.agent
    params = replace(
        env_params(lab.config, "regime:60", events=10**7, reward=None), sensor=agent.sensor
    )

    def decision(state: env.EnvState, _: None) -> tuple[env.EnvState, Any]:
        view = env.observe(state, params)
        action = agent.greedy(agent.logits(trained.weights, agent.features(view)))
        return env.step(state, agent.quotes(view, action), params)[0], (
            view,
            action,
            params.market.status(state.market).true_bias,
        )

    def episode(index: Array) -> Any:
        return jax.lax.scan(
            decision, env.reset(episode_key(lab.seed, index), params), length=_DECISIONS
        )[1]

    return jax.device_get(compiler.jit(jax.vmap(episode))(np.arange(_EPISODES)))


def _probe(
    trained: Trained, anchors: View, grid: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The best value and action, [anchors, *grid], with only the grid's fields changed."""

    def at(anchor: View, point: dict[str, Any]) -> tuple[Array, Array]:
        values = trained.agent.values(
            trained.agent.logits(trained.weights, trained.agent.features(anchor._replace(**point)))
        )
        return values.max(), jnp.argmax(values)

    points = {name: axis.ravel() for name, axis in grid.items()}
    value, action = compiler.jit(jax.vmap(jax.vmap(at, (None, 0)), (0, None)))(anchors, points)
    shape = (-1, *next(iter(grid.values())).shape)
    return np.reshape(np.asarray(value), shape), np.reshape(np.asarray(action), shape)


def _sources(lab: Lab) -> Rows:
    rows = []
    for name in (GLFT, "A", "B", "C", "best"):
        earned = (
            lab.play(name, "regime:60", lab.long).result.spread_earned[-1]
            * lab.config.market.tick_size
        )
        for source, values in (
            ("spread earned", earned),
            ("inventory carried", lab.pnl(name, "regime:60", lab.long) - earned),
        ):
            rows.append({"policy": name, "source": source, **mean(values)._asdict()})
    return rows


def _maps(rows: Rows, cells: np.ndarray, **options: Any) -> tuple[Figure, list[Any], list[Any]]:
    figure, axes = new_figure(3)
    meshes = []
    for one, (x, y) in zip(axes, _SLICES, strict=True):
        own = (column(rows, "across") == x) & (column(rows, "up") == y)
        across, up = (np.unique(column(rows, name)[own]) for name in "xy")
        meshes.append(
            one.pcolormesh(across, up, cells[own].reshape(len(across), len(up)).T, **options)
        )
        one.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
        one.locator_params(axis="x", nbins=4, integer=x != "bias")
    return figure, axes, meshes


def _value_maps(rows: Rows) -> Figure:
    figure, axes, meshes = _maps(rows, column(rows, "value"), cmap="viridis")
    for one, mesh in zip(axes, meshes, strict=True):
        figure.colorbar(mesh, ax=one, label="value (ticks)")
    return figure


def _action_maps(rows: Rows) -> Figure:
    labels, index = np.unique(column(rows, "action"), return_inverse=True)
    figure, axes, meshes = _maps(
        rows,
        index,
        cmap=ListedColormap(shades(len(labels), 1.0)),
        vmin=-0.5,
        vmax=len(labels) - 0.5,
    )
    bar = figure.colorbar(meshes[0], ax=axes, label="(bid, ask) offset in ticks", pad=0.02)
    bar.set_ticks(range(len(labels)), labels=list(labels))
    return figure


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
    for one, (source, own) in zip(axes, grouped(rows, "source").items(), strict=True):
        names = column(own, "policy")
        one.bar(
            names, column(own, "value"), yerr=column(own, "error"), color=list(map(colour, names))
        )
        one.axhline(0, color=BLACK, linewidth=0.8)
        one.set(title=source, xlabel="policy")
    axes[0].set(ylabel="mean ± s.e. (currency)")
    return figure


PLOTS = [
    Plot(
        "value_maps",
        "B's value with two inputs varied and the rest as observed, averaged over 64 states in "
        "which it decided. Look for the ridge at zero inventory, and its tilt with the bias. B "
        "seldom visits large inventories, so the edges are extrapolation.",
        _value_maps,
    ),
    Plot(
        "action_maps",
        "The action that B takes most often over the same states. −1 improves on the best price "
        "and 1 stands behind it. Look for the side that would add to a position, or meet the "
        "flow, stepping back.",
        _action_maps,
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
