# The paper's off-policy experiment. Set tau=0 for its baseline.
env: {factory: "rpgpd_torch.tasks.paper:problem"}
constraints:
  - {name: utility, at_least: 2.14, episode_range: [0, 4]}
updates: 15_000
method: paper
sampling: off_policy
episodes_per_update: 1
step_size: 0.05
tau: 0.02
ridge: 1.0
multiplier_cap: 22.5056
# The paper gives no radius. This one was fitted to its unregularised on-policy result.
bonus_radius: 0.4
# Every pair of actions at the initial state, as [state, action, other action].
coreset: [
  [0, 0, 1], [0, 0, 2], [0, 0, 3], [0, 0, 4], [0, 0, 5],
  [0, 1, 2], [0, 1, 3], [0, 1, 4], [0, 1, 5], [0, 2, 3],
  [0, 2, 4], [0, 2, 5], [0, 3, 4], [0, 3, 5], [0, 4, 5],
]
certificate: {episodes: 100_000}
