"""The ticks of the sensor and the schedule of the study `small`, taken by hand."""

import dagster as dg

from surveillance_platform.pipeline.study_definitions import study_definitions
from surveillance_platform.store.study_files import wait_until_settled
from surveillance_platform.study import load_study


class Daemon:
    def __init__(self, folder, instance):
        self.folder, self.instance, self.cursor = folder, instance, None
        self.definitions = study_definitions(load_study(folder))
        self.repository = self.definitions.get_repository_def()

    def tick(self):
        options = {"instance": self.instance, "repository_def": self.repository, "cursor": self.cursor}
        with dg.build_sensor_context(**options) as context:
            tick = self.repository.get_sensor_def("small_inbox_sensor").evaluate_tick(context)
        self.cursor = tick.cursor
        return tick

    def settle(self):
        """The tick that follows a change, once it has been seen to hold still."""
        assert "hold still" in self.tick().skip_message
        wait_until_settled(self.folder)
        return self.tick()

    def scheduled(self):
        with dg.build_schedule_context(instance=self.instance, repository_def=self.repository) as context:
            return self.repository.get_schedule_def("small_backfill_schedule").evaluate_tick(context)

    def launch(self, tick, **options):
        [request] = tick.run_requests
        job = self.repository.get_job(request.job_name)
        return job.execute_in_process(instance=self.instance, tags=request.tags, **options)


def asked(tick):
    """The ends of the range of the one run that was asked for, or its job if it has none."""
    [request] = tick.run_requests
    return sorted((key for tag, key in request.tags.items() if "partition" in tag), key=int) or [
        request.job_name
    ]
