"""Fit on workers that Slurm starts: python slurm.py INPUT FOLDER --interface ib0 --jobs 10

FOLDER must be on a file system that all nodes share. If the jobs run out of time, run this again.
"""

import argparse
from pathlib import Path

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import factorcd as fcd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("input")
parser.add_argument("folder", type=Path)
parser.add_argument("--interface", required=True, help="the network that joins the nodes")
parser.add_argument("--jobs", type=int, default=2)
parser.add_argument("--cores", type=int, default=16, help="of each job")
parser.add_argument("--memory", default="64GB", help="of each job")
args = parser.parse_args()

args.folder.mkdir(exist_ok=True)
with (
    dask.config.set({"factorcd.worker-timeout": "2h"}),  # jobs wait in the queue
    SLURMCluster(
        n_workers=args.jobs,
        cores=args.cores,
        memory=args.memory,
        processes=1,  # its threads share one copy of each short factor
        walltime="04:00:00",
        interface=args.interface,
        security=True,  # TLS, with keys that last for this run
        shared_temp_directory=str(args.folder),
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    ) as cluster,
    Client(cluster) as client,
):
    data = fcd.ingest(args.input, args.folder / "data.zarr", client=client)
    model = fcd.ImplicitMF(rank=16, random_state=0).fit(data, client=client, store=args.folder / "model.zarr")
print(model.history_.tail(1))
