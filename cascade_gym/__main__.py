"""`python -m cascade_gym` is the `cascade-gym` command."""

from cascade_gym.cli import main

if __name__ == "__main__":
    main()
