from outlay_command import main

main()
