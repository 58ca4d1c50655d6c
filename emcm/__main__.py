from emcm.cli.quick import main

main()
