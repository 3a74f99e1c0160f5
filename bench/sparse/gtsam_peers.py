"""GTSAM's Levenberg–Marquardt, on its own form of each data set."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gtsam
import numpy as np

from . import bundle, pose_graph
from .data import read_text


def _loaded(name: str, read: Callable[[str], Any]) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name.removesuffix(".gz")
        path.write_text(read_text(name))
        return read(str(path))


def _until(goal: float, graph: Any, start: Any, settings: Any) -> Callable[[], float]:
    settings.setErrorTol(goal)
    return lambda: graph.error(gtsam.LevenbergMarquardtOptimizer(graph, start, settings).optimize())


def poses(goal: float) -> Callable[[], float]:
    graph, start = _loaded(pose_graph.FILE, gtsam.readG2o)
    graph.addPriorPose2(0, start.atPose2(0), gtsam.noiseModel.Unit.Create(3))
    return _until(goal, graph, start, gtsam.LevenbergMarquardtParams())


def cameras(goal: float) -> Callable[[], float]:
    """GTSAM leaves out a point that is behind its camera, so its cost is not quite the same."""
    scene, noise = _loaded(bundle.FILE, gtsam.readBal), gtsam.noiseModel.Unit.Create(2)
    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for camera in range(scene.numberCameras()):
        start.insert(camera, scene.camera(camera))
    for number in range(scene.numberTracks()):
        track, key = scene.track(number), gtsam.symbol("p", number)
        start.insert(key, np.array(track.point3()))
        for camera, pixel in map(track.measurement, range(track.numberMeasurements())):
            graph.add(gtsam.GeneralSFMFactorCal3Bundler(pixel, noise, camera, key))
    return _until(goal, graph, start, gtsam.LevenbergMarquardtParams.CeresDefaults())
