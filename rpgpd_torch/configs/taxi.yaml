# Deliver a passenger in the rain, with at most 6 steps an episode in the nine central cells.
env: {id: Taxi-v4, kwargs: {is_rainy: true}}
horizon: 50
constraints:
  - {name: centre, at_most: 6, signal: "rpgpd_torch.tasks.grids:in_town_centre", episode_range: [0, 50]}
steps: 1_000_000
