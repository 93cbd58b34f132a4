"""`python -m coverblip_dist` is the `coverblip` command."""

from coverblip_dist.cli.main import main

if __name__ == "__main__":
    main()
