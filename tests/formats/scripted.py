"""An OpenSpiel game that follows a given tree, and whose strings can say as little as we like."""

from typing import NamedTuple

import pyspiel

CHANCE, BOTH = int(pyspiel.PlayerId.CHANCE), int(pyspiel.PlayerId.SIMULTANEOUS)


class Position(NamedTuple):
    mover: int = 0  # 0, 1, CHANCE (uniform), or BOTH (2 by 2)
    children: tuple = ()  # none at the end
    pays: float = 0  # to player 0, on arrival
    text: str = "?"


def ending(pays):
    return Position(pays=pays)


class ScriptedGame(pyspiel.Game):
    def __init__(self, root, name="scripted", total=0, is_honest=True):
        kinds = pyspiel.GameType
        kind = kinds(
            short_name=name,
            long_name=name,
            dynamics=kinds.Dynamics.SIMULTANEOUS,
            chance_mode=kinds.ChanceMode.EXPLICIT_STOCHASTIC,
            information=kinds.Information.PERFECT_INFORMATION,
            utility=kinds.Utility.CONSTANT_SUM,
            reward_model=kinds.RewardModel.REWARDS,
            max_num_players=2,
            min_num_players=2,
            provides_information_state_string=False,
            provides_information_state_tensor=False,
            provides_observation_string=False,
            provides_observation_tensor=False,
        )
        info = pyspiel.GameInfo(
            num_distinct_actions=4,
            max_chance_outcomes=4,
            num_players=2,
            min_utility=-1,
            max_utility=1,
            utility_sum=total,
            max_game_length=10,
        )
        super().__init__(kind, info, {})
        self.root, self.total, self.is_honest = root, total, is_honest

    def new_initial_state(self):
        return _ScriptedState(self)


class _ScriptedState(pyspiel.State):
    def __init__(self, game):
        super().__init__(game)
        self.position, self.paid = game.root, game.root.pays
        self.total, self.is_honest = game.total, game.is_honest

    def is_terminal(self):
        return not self.position.children

    def current_player(self):
        return pyspiel.PlayerId.TERMINAL if self.is_terminal() else self.position.mover

    def _legal_actions(self, player):
        return list(range(2 if self.position.mover == BOTH else len(self.position.children)))

    def chance_outcomes(self):
        count = len(self.position.children)
        return [(action, 1 / count) for action in range(count)]

    def _apply_action(self, action):
        self.position = self.position.children[action]
        self.paid += self.position.pays

    def _apply_actions(self, actions):
        self._apply_action(2 * actions[0] + actions[1])

    def _action_to_string(self, player, action):
        return f"move {action} of {player}"

    def returns(self):
        return [self.paid, self.total - self.paid if self.is_honest else self.paid]

    def __str__(self):
        return self.position.text
