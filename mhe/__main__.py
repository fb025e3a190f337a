"""``python -m mhe``, the same as the ``mhe`` command."""

from mhe.cli import main

if __name__ == "__main__":
    main()
