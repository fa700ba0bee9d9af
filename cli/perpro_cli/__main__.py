from perpro_cli.main import main

main()
