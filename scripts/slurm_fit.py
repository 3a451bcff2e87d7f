#!/usr/bin/env python
"""Fit a cube on SLURM through dask-jobqueue: pip install "hsparafac[slurm]".

An example to copy and adapt. The cube must be on a file system that the nodes share.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import hsparafac


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cube")
    parser.add_argument("output")
    parser.add_argument("--rank", type=int, required=True)
    parser.add_argument("--offset", type=float, default=0.0)
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="of each job")
    parser.add_argument("--memory", default="16GB", help="of each job")
    parser.add_argument("--local-directory", help="a scratch disk of the nodes")
    parser.add_argument("--queue")
    parser.add_argument(
        "--host", required=True, help="this node's address on the cluster's own network"
    )
    parser.add_argument(
        "--show", action="store_true", help="print the job script and submit nothing"
    )
    arguments = parser.parse_args()

    processes = max(arguments.cores // 2, 1)  # few threads each keep clear of the interpreter lock
    with SLURMCluster(
        queue=arguments.queue,
        cores=arguments.cores,
        processes=processes,
        memory=arguments.memory,
        local_directory=arguments.local_directory,
        walltime="00:30:00",
        scheduler_options={"host": arguments.host, "dashboard_address": None},
    ) as cluster:
        if arguments.show:
            print(cluster.job_script())
            return
        cluster.scale(jobs=arguments.jobs)
        with Client(cluster) as client:
            client.wait_for_workers(processes * arguments.jobs)
            model = hsparafac.parafac(
                arguments.cube,
                arguments.rank,
                constraints="nonnegative",
                pretreatment=hsparafac.Pretreatment(offset=arguments.offset, scaling="poisson"),
                checkpoint=f"{arguments.output}.checkpoint",
            )
            model.save(arguments.output)  # large maps stay with the workers until they are saved
    print(model)


if __name__ == "__main__":
    main()
