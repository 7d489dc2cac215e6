"""`python -m jaxbid`."""

from jaxbid.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
