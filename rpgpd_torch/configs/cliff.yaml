# Walk along a slippery cliff, with at most 8 steps an episode in the row beside it.
env: {id: CliffWalkingSlippery-v1}
horizon: 100
constraints:
  - {name: edge, at_most: 8, signal: "rpgpd_torch.tasks.grids:on_cliff_edge", episode_range: [0, 100]}
steps: 2_000_000
