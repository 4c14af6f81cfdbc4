"""`python -m robustbo_torch` is the `robustbo` command."""

from robustbo_torch.cli import main

if __name__ == "__main__":
    main(prog_name="robustbo")
