"""Games as people have them, on the command line: rules, discounts and files."""

import pytest

import sejax
from sejax.sweep.entries import parse_entries
from tests.sweep.support import HERE, make_pairs

FILES = {
    "duel.csv": "\ufeff;left;right\r\nhigh;3,0;-1\r\nlow;-2;1\r\n",
    "duel.nfg": 'NFG 1 R "duel" { "max" "min" } { 2 2 }\n3 -3 -2 2 -1 1 1 -1\n',
    "duel.EFG": """EFG 2 R "duel" { "max" "min" }
        p "" 1 1 "" { "high" "low" } 0
        p "" 2 1 "" { "left" "right" } 0
        t "" 1 "" { 3, -3 }
        t "" 2 "" { -1, 1 }
        p "" 2 1 "" { "left" "right" } 0
        t "" 3 "" { -2, 2 }
        t "" 4 "" { 1, -1 }
    """,
}


def test_one_game_in_three_kinds_of_file(command, tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    (tmp_path / "files.toml").write_text(f"games = {list(FILES)}\nepisodes = 9\ninstances = 1")
    flags = "--learner=strategic_ulcb", "--workers=1", "--out", tmp_path / "out"
    command("sweep", tmp_path / "files.toml", *flags)
    results = sejax.load_results(tmp_path / "out")
    assert results.games == tuple(FILES)
    for runs in results:
        assert runs.curve("lower")[0, 0, -1] == pytest.approx(1 / 7)
        assert runs.certified_episode <= 9


def test_a_stationary_game_from_rules_with_saved_policies(command, tmp_path):
    game = "own.corridor:length=3,discount=0.5"
    flags = "--learner=strategic_ulcb", "--instances=2", "--episodes=300", "--eval-every=log"
    command("sweep", "--game", game, *flags, "--save-policies", "--workers=1", "--out", tmp_path)
    results = sejax.load_results(tmp_path)
    (runs,) = results
    assert runs.spread == pytest.approx(1.75)
    assert runs.curve("lower")[..., -1] == pytest.approx(1.75, abs=1e-5)
    assert (runs.stayed_solved_episode <= runs.certified_episode).all()
    played = results.instance(game, 1)
    assert (played.horizon, played.states) == (None, (0, 1, 2, 3))
    assert runs.policy(1).at(played, 0, played.node_of(2))[0].tolist() == [1, 0]


def test_soccer_by_name(command, tmp_path):
    flags = "--learner=iql", "--instances=1", "--episodes=3", "--workers=1", "--out", tmp_path
    command("sweep", "--game=soccer:rows=2,columns=2", *flags)
    (runs,) = sejax.load_results(tmp_path)
    assert 0 < runs.final_nash_conv < runs.spread <= 2


def test_openspiel_takes_a_discount():
    pytest.importorskip("pyspiel")
    texts = ["openspiel:pig(winscore=4):discount=0.9", "openspiel:pig(winscore=4), Discount=.9"]
    first, second = parse_entries(texts)
    assert (first.source, first.settings) == (second.source, second.settings)
    (pair,) = make_pairs(games=texts[1], learners="iql")[1]
    assert pair.family.first.discount == 0.9


def test_a_grid_of_rules_games(monkeypatch):
    monkeypatch.chdir(HERE)
    _, pairs = make_pairs(games="own.corridor:length=[2,5]", learners="iql")
    assert [pair.family.first.horizon for pair in pairs] == [3, 6]


@pytest.mark.slow
def test_strategic_ulcb_learns_soccer_with_the_defaults(command, tmp_path, monkeypatch):
    flags = "--learner=strategic_ulcb", "--episodes=30000", "--instances=24", "--eval-at=30000"
    command("sweep", "--game=soccer", *flags, "--out", tmp_path)
    assert sejax.load_results(tmp_path).array("final_nash_conv").mean() < 0.06
