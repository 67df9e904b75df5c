from recservice.cli.launch import launch

launch()
