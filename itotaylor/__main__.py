"""`python -m itotaylor`."""

from itotaylor.cli.main import main

if __name__ == "__main__":
    main()
