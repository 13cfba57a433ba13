from mrblat.cli import main

main()
