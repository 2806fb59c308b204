import socket

import dask.array as da
import lightgbm
import numpy as np
import pytest
import xgboost.collective
import xgboost.dask
from distributed import Client, LocalCluster

import tcpr_plugins as tcpr
from tests.adapters.models import ARRAY, GRADES, QID, ROWS

LOOPBACK = "127.0.0.1"


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


@pytest.mark.skipif(xgboost.__version__ < "3", reason="the tracker's address can be set from XGBoost 3")
@pytest.mark.filterwarnings("ignore:Parameter n_jobs will be ignored")
def test_dask_wrappers_score_local_rows_on_workers_and_after_the_cluster_has_closed():
    X, y, qid = (da.from_array(values, chunks=ROWS) for values in (ARRAY, GRADES, QID))
    tracker = xgboost.collective.Config(tracker_host_ip=LOOPBACK)
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
    )
    with cluster, Client(cluster) as client:
        light = lightgbm.DaskLGBMRanker(n_estimators=5, verbose=-1, machines=f"{LOOPBACK}:{free_port()}")
        light.fit(X, y, group=da.from_array(np.bincount(QID)))
        extreme = xgboost.dask.DaskXGBRanker(n_estimators=5, allow_group_split=True, coll_cfg=tracker).fit(
            X, y, qid=qid
        )
        trained = xgboost.dask.train(client, {}, xgboost.dask.DaskDMatrix(client, X, y), 5, coll_cfg=tracker)
        cases = [(model, model.predict(X).compute()) for model in (light, extreme)]
        cases.append((trained, trained["booster"].inplace_predict(ARRAY)))
        for model, expected in cases:
            assert np.array_equal(client.submit(tcpr.value_algorithm(model), ARRAY).result(), expected)
    for model, expected in cases:
        tcpr.check_adapter(model, ARRAY, expected)
