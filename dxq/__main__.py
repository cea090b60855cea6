from dxq.cli.main import main

main()
