from netdensest.cli import main

main()
