"""Results folders with chosen numbers, made without training."""

import numpy as np

from sejax.results import load_results, store

NEVER = 10**6
EPISODES = np.arange(10, 101, 10)


def made_up(folder, solved, episode_lengths=3, game="g", panels=(), stop_early=False):
    """`solved` maps each learner to the episodes at which its runs' NashConv falls from 1 to 0.

    From then on, and not before, they play the target task.
    """
    pairs = []
    for number, (learner, episodes) in enumerate(solved.items()):
        episodes = np.array(episodes)
        lengths = np.broadcast_to(episode_lengths, episodes.shape)
        loss = (episodes[:, None] > EPISODES).astype(float)
        runs = np.zeros(len(episodes), store.RUN_DTYPE)
        runs["instance"], runs["certified_episode"] = range(len(runs)), -1
        runs["solved_episode"] = np.where(episodes == NEVER, -1, episodes)
        runs["solved_samples"] = np.where(episodes == NEVER, -1, episodes * lengths)
        runs["final_nash_conv"] = loss[:, -1]
        played = np.minimum(EPISODES, episodes[:, None] if stop_early else NEVER)
        samples = lengths[:, None] * played
        runs["final_episode"], runs["final_samples"] = played[..., -1], samples[:, -1]
        arrays = {"runs": runs, "nash_conv": loss, "samples": samples}
        arrays["target_share"] = np.maximum(EPISODES - episodes[:, None], 0) / EPISODES
        store.write_batch(folder, f"{number:012}", 0, 0, store.encode_batch(arrays, False))
        pairs.append(
            {"id": f"{number:012}", "game": game, "learner": learner, "caveat": None}
            | {"instances": len(runs), "seeds": 1, "game_definition": {"settings": {}}}
            | {"learner_definition": {"name": learner.partition(":")[0], "settings": {}}}
        )
    protocol = {"episodes": 100, "eval_every": 10, "base_seed": 0}
    store.write_manifest(
        folder, {"protocol": protocol, "pairs": pairs, "panels": panels, "versions": []}
    )
    return load_results(folder)
