# Land on the pad, with little use of the main engine and few crashes. Needs the extra `lander`.
env: {id: LunarLander-v3}
horizon: 600
constraints:
  - {name: engine, at_most: 63, signal: "rpgpd_torch.tasks.classic:fired_main_engine", episode_range: [0, 600]}
  - {name: crash, at_most: 0.06, signal: "rpgpd_torch.tasks.classic:crashed", episode_range: [0, 1]}
steps: 1_000_000
