from bmsnode.cli import main

main(prog_name="bmsnode")
