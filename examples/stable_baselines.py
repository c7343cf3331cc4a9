"""Another library's learner on the Gymnasium adapter: pip install stable-baselines3"""

import sys

import numpy as np
from stable_baselines3 import PPO

from rmm_jax.adapters.gymnasium import MarketMakingEnv


def score(model, env, episodes):
    """Each episode's summed reward. The seeds are the same at every call, so scores are paired."""
    totals = np.zeros(episodes)
    for episode in range(episodes):
        features, _ = env.reset(seed=10_000 + episode)
        truncated = False
        while not truncated:
            features, reward, _, truncated, _ = env.step(model.predict(features)[0].item())
            totals[episode] += reward
    return totals


if __name__ == "__main__":
    steps, episodes = (2048, 2) if "--tiny" in sys.argv else (100_000, 30)
    # PPO discounts by the decision, which is about seven events: 0.97 ** 7 is 0.8.
    model = PPO("MlpPolicy", MarketMakingEnv(stage="A"), gamma=0.8, seed=0, device="cpu")
    test = MarketMakingEnv(stage="A")
    for name in ("untrained", "trained"):
        if name == "trained":
            model.learn(steps)
        totals = score(model, test, episodes)
        print(f"{name:10} {totals.mean():+.1f} ± {totals.std(ddof=1) / episodes**0.5:.1f} ticks")
