from cbct_mbir.cli import main

main()
