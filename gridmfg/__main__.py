from gridmfg.cli.main import main

main()
