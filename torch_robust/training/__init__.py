"""The one gradient loop, and a task for each thing that is trained."""

from torch_robust.training.loop import train
from torch_robust.training.schedule import Schedule
from torch_robust.training.task import Task

__all__ = ["Schedule", "Task", "train"]
