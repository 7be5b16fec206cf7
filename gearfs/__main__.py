from gearfs.cli import run

run()
