"""Results folders with chosen numbers, made without training."""

import dataclasses

import numpy as np

import sejax
from sejax.sweep import store
from sejax.sweep.entries import parse_entries
from sejax.sweep.manifest import write_manifest
from sejax.sweep.protocol import Protocol, judge

NEVER = 10**6
EPISODES = np.arange(10, 101, 10)


def made_up(
    folder,
    solved,
    episode_lengths=3,
    game="g",
    panels=(),
    stop_early=False,
    stayed=None,
    withheld=None,
    metrics=None,
    regret=False,
    caveats=None,
    failed=None,
    misled=(),
    eval_every=10,
):
    """`solved` maps a learner, or game and learner, to when its runs' NashConv falls from 1 to 0.

    From then on, and not before, they play the target task. `stayed` maps some to a later episode,
    until which NashConv returns to 1. A metric is a function of those times and the episodes.
    The bounds close only for those in `caveats`, which maps them to a text or None. They do
    so with NashConv, or for those in `misled` from the start.
    `failed` maps some to the runs that fail after the second evaluation.
    """
    metrics, caveats = metrics or {}, caveats or {}
    protocol = Protocol(
        100, eval_every, 0, 1e-6, stop_early, False, None, tuple(metrics), "absolute"
    )
    pairs, episodes = [], protocol.schedule
    folder.mkdir(exist_ok=True)
    for number, (key, first_hits) in enumerate(solved.items()):
        hit, last = (
            np.array(times)[:, None] for times in (first_hits, (stayed or {}).get(key, first_hits))
        )
        loss = ((hit != episodes) & (last > episodes)).astype(float)
        loss[(failed or {}).get(key, []), 2:] = np.nan
        played = np.minimum(episodes, hit if stop_early else NEVER + hit)
        arrays = {"nash_conv": loss, "samples": np.reshape(episode_lengths, (-1, 1)) * played}
        arrays["target_share"] = np.maximum(episodes - hit, 0) / episodes
        for index, metric in enumerate(metrics.values()):
            arrays[f"metric_{index}"] = np.zeros(loss.shape) + metric(hit, episodes)
        arrays["gap"] = loss * (key not in misled) if key in caveats else np.ones_like(loss)
        curves = arrays | {"episodes": played}
        runs = judge(curves, np.full(len(hit), 1e-6), not caveats.get(key))
        runs["spread"], runs["withheld"] = 1, (withheld or {}).get(key, False)
        runs["solved_episode"][runs["withheld"]] = runs["solved_samples"][runs["withheld"]] = -1
        runs["instance"], runs["failed"] = range(len(runs)), np.isnan(loss[:, -1])
        content = store.encode_batch(arrays | {"runs": runs}, protocol)
        store.add_files(folder, {store.batch_name(f"{number:012}", 0, 0): content})
        labels = key if isinstance(key, tuple) else (game, key)
        pairs.append({"id": f"{number:012}", "instances": len(runs), "seeds": 1} | record(*labels))
        pairs[-1]["caveat"] = caveats.get(key)
    manifest = {"protocol": dataclasses.asdict(protocol), "pairs": pairs, "panels": panels}
    write_manifest(folder, manifest | {"regret": regret, "metric_digests": {}, "versions": []})
    return sejax.load_results(folder)


def record(game, learner):
    def definition(label):
        name, colon, settings = label.partition(":")
        named = colon and name.isidentifier() and "=" in settings
        settings = parse_entries(label)[0].settings if named else {}
        return {"name": name, "settings": settings, "digest": None, "x64": False, "jax": None}

    blank = {"caveat": None, "device": None, "warnings": [], "first_format": 3}
    definitions = {"game_definition": definition(game), "learner_definition": definition(learner)}
    return {"game": game, "learner": learner} | definitions | blank


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
