# Send as many packets as possible over a fading channel, within budgets on energy and on waiting.
env: {factory: "rpgpd_torch.tasks.power_control:problem"}
constraints:
  - {name: energy, at_most: 40, episode_range: [0, 200]}
  - {name: delay, at_most: 80, episode_range: [0, 400]}
steps: 2_000_000
