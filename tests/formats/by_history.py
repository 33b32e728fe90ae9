"""Plain recursions over OpenSpiel's histories."""

import itertools


def choices(state):
    """Each player's actions; None stands for waiting."""
    return [state.legal_actions(player) or [None] for player in (0, 1)]


def play(state, joint):
    state = state.clone()
    if state.is_simultaneous_node():
        state.apply_actions(list(joint))
    else:
        state.apply_action(joint[state.current_player()])
    return state


def settle(state, reach=1.0):
    """`(probability, state)` for all that chance can do next."""
    if not state.is_chance_node():
        return [(reach, state)]
    return [
        result
        for action, chance in state.chance_outcomes()
        for result in settle(state.child(action), reach * chance)
    ]


def response_in_openspiel(state, policy, responder):
    """Player 0's return when `responder` responds best to an OpenSpiel policy."""
    if state.is_terminal():
        return state.returns()[0]
    if state.is_chance_node():
        return sum(p * response_in_openspiel(s, policy, responder) for p, s in settle(state))
    legal = choices(state)
    other = policy.action_probabilities(state, 1 - responder) or {None: 1}
    values = dict.fromkeys(legal[responder], 0.0)
    for joint in itertools.product(*legal):
        value = response_in_openspiel(play(state, joint), policy, responder)
        values[joint[responder]] += other[joint[1 - responder]] * value
    return (max, min)[responder](values.values())
