from rpgpd_torch.cli.main import main

main()
