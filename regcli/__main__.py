"""`python -m regcli` is `reg`."""

from regcli.cli import main

if __name__ == "__main__":
    main(prog_name="reg")
