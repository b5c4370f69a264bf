from symgen.cli._main import main

main(prog_name="symgen")
