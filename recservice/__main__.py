from recservice.child_processes import forget_working_folder

forget_working_folder()

from recservice.cli.launch import launch  # noqa: E402

launch()
