"""Serve a MuJoCo robot over its real protocol, to rehearse a deployment on."""

import argparse
import contextlib
import signal
import time
from pathlib import Path

from safemind.common.errors import UserError
from safemind_cli import arguments, links, maps

_LONGEST_CATCH_UP = 0.01
"""After a longer pause the twin's time slips, as a burst of steps under one old command would throw the robot [s]."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="ROBOT", help="a1, anymal_c, go1, go2, or one of your own")
    links.add_arguments(parser, "udp://127.0.0.1:PORT (A1), dds://lo[/DOMAIN] (Go2), ros or ros2")
    parser.add_argument("--delay", type=arguments.finite, default=0.0, metavar="S", help="each way")
    parser.add_argument("--loss", type=arguments.finite, default=0.0, metavar="SHARE")
    parser.add_argument("--corruption", type=arguments.finite, default=0.0, metavar="SHARE")
    parser.add_argument(
        "--sticks", type=arguments.finite, nargs=3, metavar=("VX", "VY", "YAW_RATE"), help="the remote or cmd_vel"
    )
    parser.add_argument("--pose", action="store_true", help="over ROS, also give an outside pose")
    parser.add_argument("--standing", action="store_true", help="over dds://, the vendor's controller stands it up")
    parser.add_argument(
        "--fault", action="append", default=[], metavar="KIND[:PART][@S]", help="such as jam:FL_calf_joint@5"
    )
    parser.add_argument("--terrain", default="T1", metavar="NAME")
    parser.add_argument("--scenario", type=Path, metavar="FILE", help="its body, ground, noise and pushes apply")
    parser.add_argument("--seed", type=arguments.seed, default=0, metavar="N")
    parser.add_argument("--duration", type=arguments.positive, metavar="S", help="default: until Ctrl-C")
    parser.add_argument("--truth", type=Path, metavar="FILE.csv", help="record the true pose and velocity")
    maps.add_arguments(parser, reads=False)


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from safemind.common.files import atomic_file
    from safemind.deploy.links.addresses import Address
    from safemind.robots import load_robot
    from safemind.sim.routes import parse_routes
    from safemind.sim.scenario import CALM, read_scenario
    from safemind.twin.isolation import check_loopback
    from safemind.twin.mapper import Mapper
    from safemind.twin.robot import STEP, TwinRobot
    from safemind.twin.server import Network, TwinServer, open_port

    if not all(0 <= value <= 1 for value in (args.delay, args.loss, args.corruption)):
        raise UserError("--delay, --loss and --corruption must be from 0 to 1.")
    robot, address = load_robot(args.name), Address.parse(args.robot)
    if address.scheme == "sim":
        raise UserError("sim needs no twin: safemind deploy POLICY --robot sim has its own.")
    if args.standing and address.scheme != "dds":
        raise UserError("--standing needs dds://, as only the Go2's twin has a vendor's controller.")
    address.check_robot(robot.spec.name)
    check_loopback(address)
    map_topics = maps.topics(args)
    scenario = read_scenario(args.scenario)[0] if args.scenario else CALM
    twin = TwinRobot(robot, scenario, parse_routes([args.terrain])[0], args.seed)
    twin.sticks, twin.gives_pose = None if args.sticks is None else np.array(args.sticks), args.pose
    for fault in args.fault:
        twin.faults.add(fault)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        port = open_port(twin, address, args.standing)
        stack.callback(port.close)
        truth = args.truth and stack.enter_context(stack.enter_context(atomic_file(args.truth)).open("w"))
        server = TwinServer(twin, port, Network(args.delay, args.loss, args.corruption), args.seed)
        mapper = map_topics and Mapper(twin, links.map_node(args, stack), map_topics, args.seed)
        print(f"The twin is ready at {port.address}. Ctrl-C stops.", flush=True)
        if truth:
            print("time,x,y,z,vx,vy,vz", file=truth)
        due, end = time.monotonic(), twin.data.time + (args.duration or np.inf)
        with contextlib.suppress(KeyboardInterrupt):
            while twin.data.time < end:
                server.step()
                if mapper:
                    mapper.step()
                if truth:
                    print(
                        *(f"{value:.4f}" for value in (twin.data.time, *twin.position, *twin.velocity)),
                        sep=",",
                        file=truth,
                    )
                due = max(due + STEP, time.monotonic() - _LONGEST_CATCH_UP)
                time.sleep(max(0.0, due - time.monotonic()))
