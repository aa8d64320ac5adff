from aem.cli import main

main(prog_name="aem")
