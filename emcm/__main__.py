from emcm.cli.main import main

main()
