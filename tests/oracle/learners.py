"""The learners, one state at a time. The optimistic ones handle turn-based games only."""

import collections
import itertools

import numpy as np

from tests.oracle.games import legal_actions
from tests.oracle.planning import TIE, minimax


class Confident:
    def __init__(self, game, strategic=True, bonus=0.0):
        self.game, self.strategic, self.bonus = game, strategic, bonus
        self.low, self.high = game["return_bounds"]
        shape = game["transitions"].shape[:4]
        self.horizon, self.states = shape[:2]
        self.counts = np.zeros(shape)
        # The first axis holds the lower and the upper bound.
        self.q = np.stack([np.full(shape, float(self.low)), np.full(shape, float(self.high))])
        self.values = np.zeros((2, self.horizon + 1, self.states))
        self.values[:, :-1] = self.q[..., 0, 0]

    def stage(self, step, state):
        rows, columns = legal_actions(self.game, step, state)
        return rows, columns, *(q[step, state][np.ix_(rows, columns)] for q in self.q)

    def clip(self, lower, upper):
        return np.maximum(lower, self.low), np.minimum(upper, self.high)

    def exploration(self, lower, upper):
        return minimax(upper)[1], minimax(lower)[2]

    def evaluation(self, lower, upper):
        return minimax(lower)[1], minimax(upper)[2]

    def back_up(self, step, state):
        _, _, lower, upper = self.stage(step, state)
        if not lower.size:
            return
        if self.strategic:
            self.values[:, step, state] = minimax(lower)[0], minimax(upper)[0]
        else:
            assert min(lower.shape) == 1
            mu, nu = self.exploration(lower, upper)
            self.values[:, step, state] = mu @ lower @ nu, mu @ upper @ nu

    def act(self, step, state, rng):
        rows, columns, lower, upper = self.stage(step, state)
        mu, nu = self.exploration(lower, upper)
        return rng.choice(rows, p=mu), rng.choice(columns, p=nu)

    def bounds(self):
        return self.values[:, 0] @ self.game["initial"]

    def policy(self, rule=None):
        mu, nu = (np.zeros(self.game[mask].shape) for mask in ("max_mask", "min_mask"))
        for at in np.ndindex(self.horizon, self.states):
            rows, columns, lower, upper = self.stage(*at)
            if lower.size:
                mu[at][rows], nu[at][columns] = (rule or self.evaluation)(lower, upper)
        return mu, nu


class ULCB(Confident):
    """Algorithm 1. With `gamma`, Nash-VI's bounds."""

    def __init__(self, game, gamma=0.0, **settings):
        super().__init__(game, **settings)
        self.gamma = gamma
        self.reward_sums = np.zeros(self.counts.shape)
        self.moves = np.zeros(game["transitions"].shape)

    def update(self, steps):
        for step, (state, a, b, reward) in enumerate(steps):
            self.counts[step, state, a, b] += 1
            self.reward_sums[step, state, a, b] += reward
            if step + 1 < len(steps):
                self.moves[step, state, a, b, steps[step + 1][0]] += 1
        for step in reversed(range(self.horizon)):
            tried, t = self.counts[step] > 0, np.maximum(self.counts[step], 1)
            lower, upper = (self.moves[step] @ v[step + 1] / t for v in self.values)
            bonus = self.bonus / np.sqrt(t) + self.gamma / self.horizon * (upper - lower)
            bonus, reward = np.where(tried, bonus, np.inf), self.reward_sums[step] / t
            self.q[:, step] = self.clip(reward + lower - bonus, reward + upper + bonus)
            for state in range(self.states):
                self.back_up(step, state)


class NashVI(ULCB):
    def __init__(self, game, gamma=1.0, bonus=0.0):
        super().__init__(game, gamma=gamma, bonus=bonus, strategic=False)
        self.closest, self.output = super().bounds(), super().policy(self.exploration)

    def update(self, steps):
        super().update(steps)
        if np.diff(super().bounds()) < np.diff(self.closest) - TIE:
            self.closest, self.output = super().bounds(), super().policy(self.exploration)

    def bounds(self):
        return self.closest

    def policy(self):
        return self.output


class NashQ(Confident):
    """Algorithm 2."""

    def __init__(self, game, rate=None, averaging=False, **settings):
        super().__init__(game, **settings)
        self.rate = rate or (lambda t: (self.horizon + 1) / (self.horizon + t))
        self.average = super().policy() if averaging else None

    def update(self, steps):
        for step, (state, a, b, reward) in enumerate(steps):
            self.counts[step, state, a, b] += 1
            t = self.counts[step, state, a, b]
            following = self.values[:, step + 1, steps[step + 1][0]] if steps[step + 1 :] else 0
            target = reward + following + np.array([-1, 1]) * self.bonus / np.sqrt(t)
            mixed = (1 - self.rate(t)) * self.q[:, step, state, a, b] + self.rate(t) * target
            self.q[:, step, state, a, b] = self.clip(*mixed)
            self.back_up(step, state)
            if self.average:
                *legal, lower, upper = self.stage(step, state)
                latest = self.evaluation(lower, upper)
                for table, own, new in zip(self.average, legal, latest, strict=True):
                    table[step, state, own] += self.rate(t) * (new - table[step, state, own])

    def policy(self):
        return self.average or super().policy()


def bernstein(means, variances, near, far, t, m):
    """The default bonus of docs/explanation/algorithms.md, around a lower and an upper mean."""
    signs, p, q = np.array([-1, 1]), 1 / (2 * t), (1 + 0.3 * m) / t**2
    near, far = (np.maximum(signs * (np.asarray(limits) - means), 0) for limits in (near, far))
    return means + signs * (np.sqrt(2 * (p + q) * variances) + p * near + q * far) / (1 + p + q)


def extremes(pairs):
    return min(lower for lower, _ in pairs), max(upper for _, upper in pairs)


class Bernstein(Confident):
    """Remembers what each joint action has led to, and gets its bounds from that list."""

    def __init__(self, game, **settings):
        super().__init__(game, **settings)
        self.history = collections.defaultdict(list)

    def tried(self, step, state):
        """Each joint action that has a history, that history, and the state's mean visits."""
        every = [
            (step, state, *x) for x in itertools.product(*legal_actions(self.game, step, state))
        ]
        mean = np.mean([len(self.history[at]) for at in every])
        return [(at, self.history[at], mean) for at in every if self.history[at]]

    def target(self, step, reward, successor):
        return reward + (np.zeros(2) if successor is None else self.values[:, step + 1, successor])

    @staticmethod
    def moves(steps):
        for step, (state, a, b, reward) in enumerate(steps):
            yield (step, state, a, b), reward, steps[step + 1][0] if steps[step + 1 :] else None


class BernsteinULCB(Bernstein):
    def update(self, steps):
        for at, reward, successor in self.moves(steps):
            self.history[at].append((reward, successor))
        most = (self.game["transitions"] > 0).sum(-1).max()
        for step, state in itertools.product(reversed(range(self.horizon)), range(self.states)):
            tried = self.tried(step, state)
            returns = {at: np.array([self.target(step, *x) for x in seen]) for at, seen, _ in tried}
            for at, seen, mean in tried:
                own = returns[at]
                limits = extremes(np.concatenate([*returns.values()])), (self.low, self.high)
                if len({successor for _, successor in seen}) == most:
                    limits = [extremes(own)] * 2
                self.q[:, *at] = self.clip(
                    *bernstein(own.mean(0), own.var(0), *limits, len(own), mean)
                )
            self.back_up(step, state)


class BernsteinNashQ(Bernstein):
    def average_of(self, visits):
        return np.average(visits, 0, visit_weights(self.horizon, len(visits))[0])

    def update(self, steps):
        for played, reward, successor in self.moves(steps):
            self.history[played].append(self.target(played[0], reward, successor))
            tried = self.tried(*played[:2])
            means = {at: self.average_of(targets) for at, targets, _ in tried}
            limits = extremes(means.values()), (self.low, self.high)
            for at, targets, mean in tried:
                variances = self.average_of((targets - means[at]) ** 2)
                self.q[:, *at] = self.clip(
                    *bernstein(means[at], variances, *limits, len(targets), mean)
                )
            self.back_up(*played[:2])


def visit_weights(horizon, t):
    """The relative weights that the paper's rates leave on `t` visits, and the last rate."""
    rates = (horizon + 1) / (horizon + np.arange(1, t + 1))
    return rates / np.cumprod(np.r_[1, 1 - rates[1:]]), rates[-1]


class Decentralised:
    """Two players, each with `learn(step, state, action, reward, following state or None)`."""

    def __init__(self, game, player, **settings):
        low, high = self.prior = game["return_bounds"]
        self.players = (
            player(game["max_mask"], low, high, **settings),
            player(game["min_mask"], -high, -low, **settings),
        )

    def update(self, steps):
        for step, (state, a, b, reward) in enumerate(steps):
            following = steps[step + 1][0] if steps[step + 1 :] else None
            self.players[0].learn(step, state, a, reward, following)
            self.players[1].learn(step, state, b, -reward, following)

    def bounds(self):
        return self.prior

    def policy(self):
        return tuple(player.policy() for player in self.players)


class QLearner:
    """Only the pessimistic table, which decides the evaluation policy."""

    def __init__(self, mask, low, high):
        self.low, self.high, self.counts = low, high, np.zeros(mask.shape)
        self.q = np.where(mask, float(low), -np.inf)

    def learn(self, step, state, action, reward, following):
        at, horizon = (step, state, action), len(self.q)
        self.counts[at] += 1
        target = reward + (0 if following is None else self.q[step + 1, following].max())
        rate = (horizon + 1) / (horizon + self.counts[at])
        self.q[at] += rate * (np.clip(target, self.low, self.high) - self.q[at])

    def policy(self):
        best = self.q > self.q.max(-1, keepdims=True) - TIE
        return best / best.sum(-1, keepdims=True)


class VLearner:
    """Jin et al.'s algorithm, with its weights w and their sums written out."""

    def __init__(self, mask, low, high, bonus=0.0):
        self.mask, self.low, self.high, self.bonus = mask, low, high, bonus
        self.values = np.full(mask.shape[:2], float(high))
        self.latest = mask / mask.sum(-1, keepdims=True)
        self.history = {at: [] for at in np.ndindex(mask.shape[:2])}  # (strategy, loss estimate)

    def optimism(self, at, outcome, t):
        return self.bonus / np.sqrt(t)

    def loss(self, at, outcome, weights):
        """This visit's loss, and the unit in which the bandit measures losses."""
        return np.clip((self.high - outcome) / (self.high - self.low), 0, 1), 1

    def learn(self, step, state, action, reward, following):
        at, mask, strategy = (step, state), self.mask[step, state], self.latest[step, state].copy()
        t = len(self.history[at]) + 1
        weights, rate = visit_weights(len(self.mask), t)
        if following is not None:
            reward += min(self.high, self.values[step + 1, following])
        loss, unit = self.loss(at, reward, weights)
        self.values[at] += rate * (reward + self.optimism(at, reward, t) - self.values[at])
        eta = np.sqrt(len(self.mask) * np.log(mask.sum()) / (mask.sum() * t))
        estimate = np.eye(len(mask))[action] * loss / (strategy[action] + eta)
        self.history[at].append((strategy, estimate))
        total = weights @ np.array([estimate for _, estimate in self.history[at]])
        scores = mask * np.exp(-eta / weights[-1] * total / unit)
        self.latest[at] = scores / scores.sum()

    def policy(self):
        average = self.latest.copy()
        for at, history in self.history.items():
            if history:
                weights, _ = visit_weights(len(self.mask), len(history))
                average[at] = np.average([played for played, _ in history], 0, weights)
        return average


class ScaleFreeVLearner(VLearner):
    """The defaults of docs/explanation/algorithms.md."""

    def __init__(self, *given):
        super().__init__(*given)
        self.losses = collections.defaultdict(list)

    def optimism(self, at, outcome, t):
        return max(self.high - outcome, 0) * self.mask[at].sum() / t

    def loss(self, at, outcome, weights):
        self.losses[at].append(self.values[at] - outcome)
        spread = np.sqrt(np.average(np.square(self.losses[at]), weights=weights))
        return self.losses[at][-1], spread / 4 or 1
