"""A yardstick: at-best under independent cancellation, as one compiled scalar loop.

It keeps the same rules, with counts at each level and numba's own random numbers.
"""

import numba
import numpy as np

LEVELS, LIMIT_RATE, MARKET_RATE, CANCEL_RATE, CAP = 50, 0.06, 0.10, 0.02, 8


@numba.njit
def at_best_episodes(episodes, events, seed):
    """PnL in ticks."""
    np.random.seed(seed)
    return np.array([_episode(events) for _ in range(episodes)])


@numba.njit
def _episode(events):
    # Side 0 is the bids. Each side counts heights up from its own edge of the window.
    depth = np.zeros((2, LEVELS), np.int64)
    depth[:, : LEVELS // 2] = 1
    count, best = np.full(2, LEVELS // 2), np.full(2, LEVELS // 2 - 1)
    quote, ahead = np.full(2, -1), np.zeros(2, np.int64)
    origin = inventory = cash = 0
    since = np.inf
    for number in range(-1000, events):
        if number >= 0 and since >= 1:
            since = 0.0
            for side in range(2):
                if inventory * (1 - 2 * side) >= CAP:
                    quote[side] = -1
                elif quote[side] < best[side]:
                    quote[side], ahead[side] = best[side], depth[side, best[side]]
        limits, trades = LEVELS * LIMIT_RATE, 2 * MARKET_RATE
        total = limits + trades + CANCEL_RATE * (count[0] + count[1])
        since -= np.log(1 - np.random.random()) / total
        which, pick = np.random.random() * total, np.random.random()
        if which < limits:
            side = int(2 * which / limits)
            height = int(pick * (LEVELS - 1 - max(best[1 - side], quote[1 - side])))
            depth[side, height] += 1
            count[side] += 1
            best[side] = max(best[side], height)
            ahead[side] += height > quote[side]
        else:
            trade = which < limits + trades
            rank = 0 if trade else int(pick * (count[0] + count[1]))
            side = int(pick < 0.5) if trade else int(rank >= count[0])
            rank -= 0 if trade else side * count[0]
            if trade and quote[side] >= 0 and ahead[side] == 0:
                inventory += 1 - 2 * side
                cash += origin + LEVELS - 1 - quote[1] if side else -origin - quote[0]
                quote[side] = -1
            elif count[side] > 1:
                ahead[side] -= rank < ahead[side]
                height = best[side]
                while rank >= depth[side, height]:
                    rank -= depth[side, height]
                    height -= 1
                depth[side, height] -= 1
                count[side] -= 1
                while depth[side, best[side]] == 0:
                    best[side] -= 1
        lead = max(best[0], quote[0]) - max(best[1], quote[1])
        if abs(lead) >= 2:
            side = int(lead < 0)
            shift = min(abs(lead) // 2, best[side])
            origin += shift * (1 - 2 * side)
            count[side] -= depth[side, :shift].sum()
            for height in range(LEVELS):
                depth[side, height] = depth[side, height + shift] if height + shift < LEVELS else 0
                top = LEVELS - 1 - height
                depth[1 - side, top] = depth[1 - side, top - shift] if top >= shift else 0
            best[side] -= shift
            best[1 - side] += shift
            quote[side] = max(quote[side] - shift, -1)
            quote[1 - side] += shift * (quote[1 - side] >= 0)
    mid = origin + (max(best[0], quote[0]) + LEVELS - 1 - max(best[1], quote[1])) / 2
    return cash + inventory * mid
