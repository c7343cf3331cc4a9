"""`rmm explain`."""

import argparse

from rmm_jax.cli.output import print_json, print_table, print_text, progress
from rmm_jax.cli.parser import overrides_of
from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import load_config
from rmm_jax.config.schema import MAX_EPISODES
from rmm_jax.reports.explain.episodes import usual_config
from rmm_jax.reports.explain.run import explain
from rmm_jax.support.files import require_writable

_OPTIONS = ("start", "end", "episode_seconds", "symbol", "latency", "seed")


def run(arguments: argparse.Namespace) -> None:
    overrides = overrides_of(arguments)
    if arguments.settings:
        config = load_config(arguments.settings, overrides)
    else:
        config = usual_config(arguments.policy, arguments.paths is not None, overrides)
    require_whole("--show", arguments.show, 0, (arguments.episodes or MAX_EPISODES) - 1)
    if arguments.out is not None:
        require_writable(arguments.out)
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    found = explain(
        arguments.policy,
        config,
        arguments.flow,
        tape=arguments.paths,
        episodes=arguments.episodes,
        events=arguments.events,
        progress=progress,
        **{name: value for name, value in options.items() if value is not None},
    )
    report = None if arguments.out is None else found.write_report(arguments.out, arguments.show)
    if arguments.json:
        print_json(found.summary())
        return
    print_text(found.title)
    print_table("With each input taken from another decision", found.ranking())
    print_text(found.footnote())
    if report is not None:
        print_text(str(report))
