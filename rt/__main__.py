from rt.cli import launch

launch()
