"""Fit on worker processes of this machine: python local.py INPUT MODEL"""

import sys

from distributed import Client, LocalCluster

import factorcd as fcd

if __name__ == "__main__":  # each worker imports this file
    source, store = sys.argv[1:]
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        model = fcd.ImplicitMF(rank=16, random_state=0).fit(source, client=client, store=store)
    print(model.history_.tail(1))
