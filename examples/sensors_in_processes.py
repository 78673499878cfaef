"""Distributed fusion with each sensor in its own process. Run it with: python sensors_in_processes.py

The sensors and the center exchange JSON over pipes. Halfway, one sensor's process is killed, and a new one
resumes from its saved state. The result is compared with `DistributedEstimator`, bit for bit.
"""

import multiprocessing
import sys
import tempfile
from pathlib import Path

import setvalued as sv
from setvalued.studies.tracking import START, THREE_WEIGHTS, tracking_initial, tracking_model

STEPS, KILLED_AT = 50, 25


def run_sensor(name, model, initial, readings, state_file, pipe):
    """Be one node. `model` has only this sensor, and `readings` stands in for the hardware."""

    def report():
        pipe.send_bytes(node.message().to_json().encode())
        node.receive(pipe.recv_bytes())  # the center's feedback

    if state_file.exists():
        node = sv.LocalNode.load(state_file, model)
        report()  # The last message may not have got out. Sending it twice does no harm.
    else:
        node = sv.LocalNode(model, initial, name, weights=THREE_WEIGHTS)
    for reading in readings[node.next_step :]:
        node.step(reading)
        node.save(state_file)
        report()


def fuse_across_processes(model, initial, measurements, folder):
    """Be the center, and return its estimates."""
    context = multiprocessing.get_context("spawn")
    processes, pipes = {}, {}

    def start(name):
        i = model.sensor_names.index(name)
        own_model, readings = model.with_sensors([model.sensors[i]]), measurements[:, model.sensor_slices[i]]
        pipes[name], far_end = context.Pipe()
        arguments = name, own_model, initial, readings, folder / f"{name}.json", far_end
        processes[name] = context.Process(target=run_sensor, args=arguments, daemon=True)
        processes[name].start()
        far_end.close()

    for name in model.sensor_names:
        start(name)
    center = sv.FusionCenter(model.with_sensors([]), initial, weights=THREE_WEIGHTS)
    estimates = []
    for step in range(len(measurements)):
        for pipe in pipes.values():
            center.receive(pipe.recv_bytes())
        if step == KILLED_AT:
            victim = model.sensor_names[-1]
            processes[victim].kill()
            processes[victim].join()
            pipes[victim].close()
            start(victim)
            verdict = center.receive(pipes[victim].recv_bytes())
            print(f"Step {step}: {victim} was killed and has resumed. Its first message is a {verdict}.")
        estimates.append(center.step())
        feedback = center.feedback().to_json().encode()
        for pipe in pipes.values():
            pipe.send_bytes(feedback)
    for name, process in processes.items():
        process.join()
        pipes[name].close()
    return sv.Trajectory(tuple(estimates), model.states)


def main():
    model, initial = tracking_model(), tracking_initial()
    states, measurements = sv.simulate(model, START, STEPS)
    alone = sv.DistributedEstimator(model, initial, weights=THREE_WEIGHTS, feedback=True).run(measurements)
    with tempfile.TemporaryDirectory() as folder:
        fused = fuse_across_processes(model, initial, measurements, Path(folder))

    same = all(ours.sets == theirs.sets for ours, theirs in zip(fused, alone, strict=True))
    held = fused.contains(states)
    print(f"The true state lay inside the estimate in {held.sum()} of {STEPS} steps.")
    print("Mean half-widths: position {:.2f}, velocity {:.2f}.".format(*fused.radius.mean(axis=0)))
    print(f"The sets {'are the same as' if same else 'differ from'} those of DistributedEstimator.")
    return 0 if same and held.all() else 1


if __name__ == "__main__":
    sys.exit(main())
