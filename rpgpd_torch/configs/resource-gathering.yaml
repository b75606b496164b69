# MO-Gymnasium's reward is a vector: (−1 for a death, gold, gem). Needs the package mo-gymnasium.
env: {id: "mo_gymnasium:resource-gathering-v0"}
horizon: 14
reward_weights: [0, 1, 1]
constraints:
  - {name: deaths, at_most: 0.05, signal: "-reward[0]", episode_range: [0, 1]}
steps: 300_000
