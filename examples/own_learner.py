"""A learner of your own: a one-step actor-critic, on PPO's network with no memory."""

import sys
import tempfile

import jax
import jax.numpy as jnp

import rmm_jax as rmm


class ActorCritic(rmm.Learner):
    network = "ppo"
    blocks = 5  # of play between two updates; not annotated, since it fixes shapes

    value_weight: float = 0.5  # annotated, so traced: a sweep over it compiles once

    def act(self, weights, memory, features, keys, setup):
        logits, _ = setup.plan.agent.logits_and_value(weights, memory, features)
        return memory, jax.random.categorical(keys[0], logits), None

    def learn(self, state, replay, played, keys, setup):
        logits_and_value = setup.plan.agent.logits_and_value
        _, next_value = logits_and_value(state.weights, None, played.next_features)
        target = played.reward + played.discount * next_value

        def loss(weights):
            logits, value = logits_and_value(weights, None, played.features)
            taken = jax.nn.one_hot(played.action, logits.shape[-1])
            log_chance = jnp.sum(taken * jax.nn.log_softmax(logits), axis=-1)
            surprise = target - value
            losses = self.value_weight * surprise**2 - jax.lax.stop_gradient(surprise) * log_chance
            return jnp.mean(played.valid * losses)

        value, gradient = jax.value_and_grad(loss)(state.weights)
        state, gradient_norm = self.descend(state, gradient, setup)
        return state, replay, {"loss": value, "gradient_norm": gradient_norm}


if __name__ == "__main__":
    preset = "smoke" if "--tiny" in sys.argv else "default"
    config = rmm.load_config(preset, {"training.learner": "ppo"})
    with tempfile.TemporaryDirectory() as out:
        trained = rmm.train(config, "A", out, parts=rmm.Parts(learner=ActorCritic()))
    policies = {"actor-critic": trained["A"], "at-best": "at-best"}
    for row in rmm.compare(policies, config, episodes=256).summary()["policies"]:
        print("{name:16} {mean_pnl:+.3f} ± {sem_pnl:.3f}".format(**row))
