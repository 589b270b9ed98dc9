"""`python -m scene_unmix` is the `scene-unmix` command."""

from scene_unmix.cli import main

if __name__ == "__main__":
    main(prog_name="scene-unmix")
