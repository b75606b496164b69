# Cross a slippery lake, falling into a hole in at most 5% of episodes.
env: {id: FrozenLake8x8-v1, kwargs: {is_slippery: true}}
horizon: 100
constraints:
  - {name: hole, at_most: 0.05, signal: "rpgpd_torch.tasks.grids:fell_in_hole", episode_range: [0, 1]}
steps: 2_000_000
