# Swing up a two-link pendulum, with torque in at most 50 steps of an episode.
env: {id: Acrobot-v1}
horizon: 200
constraints:
  - {name: torque, at_most: 50, signal: "rpgpd_torch.tasks.classic:used_torque", episode_range: [0, 200]}
steps: 1_000_000
